// Package keyfile reads keys as tools write them: in PEM, as a JWK or as a JWKS.
// No error quotes the input.
package keyfile

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Private reads one private key: PKCS#8, SEC 1 or PKCS#1 in PEM, a JWK, or a JWKS
// of one key.
func Private(data []byte) (*sdjwt.PrivateKey, error) {
	data = trim(data)
	if bytes.HasPrefix(data, []byte("{")) {
		return privateJWK(data)
	}
	var keys []crypto.Signer
	for _, block := range blocks(data) {
		if strings.HasSuffix(block.Type, "PRIVATE KEY") {
			key, err := privatePEM(block)
			if err != nil {
				return nil, err
			}
			keys = append(keys, key)
		}
	}
	if len(keys) != 1 {
		return nil, fmt.Errorf("it holds %d private keys; give one, in PEM or as a JWK", len(keys))
	}
	return sdjwt.NewPrivateKey(keys[0], "")
}

func trim(data []byte) []byte { return bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\uFEFF"))) }

func blocks(data []byte) (found []*pem.Block) {
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		found = append(found, block)
	}
	return found
}

func privateJWK(data []byte) (*sdjwt.PrivateKey, error) {
	document, err := jsonvalue.ParseObject(data)
	if err != nil {
		return nil, err
	}
	if keys, ok := document["keys"].([]any); ok {
		if len(keys) != 1 {
			return nil, fmt.Errorf("it is a JWKS of %d keys; give one key", len(keys))
		}
		if data, err = jsonvalue.Marshal(keys[0]); err != nil {
			return nil, err
		}
	}
	return sdjwt.ParsePrivateKey(data)
}

func privatePEM(block *pem.Block) (crypto.Signer, error) {
	var key any
	var err error
	switch {
	case block.Type == "ENCRYPTED PRIVATE KEY" || block.Headers["DEK-Info"] != "":
		return nil, errors.New("the key is encrypted; remove its passphrase with openssl pkey")
	case block.Type == "EC PRIVATE KEY":
		key, err = x509.ParseECPrivateKey(block.Bytes)
	case block.Type == "RSA PRIVATE KEY":
		key, err = x509.ParsePKCS1PrivateKey(block.Bytes)
	default:
		key, err = x509.ParsePKCS8PrivateKey(block.Bytes)
	}
	signer, ok := key.(crypto.Signer)
	if err != nil || !ok {
		return nil, errors.New("the PEM block is not a signing key in PKCS#8, SEC 1 or PKCS#1")
	}
	return signer, nil
}

// Chain reads the certificates of key in PEM, leaf first, for an x5c header. It
// leaves out a root that follows the leaf, since verifiers bring their own.
func Chain(data []byte, key *sdjwt.PrivateKey) ([][]byte, error) {
	var chain [][]byte
	for _, block := range blocks(trim(data)) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		certificate, err := x509.ParseCertificate(block.Bytes)
		switch {
		case err != nil:
			return nil, fmt.Errorf("certificate %d is damaged", len(chain)+1)
		case chain == nil && !jose.SameKey(key.Signer.Public(), certificate.PublicKey):
			return nil, errors.New("the first certificate is for another key")
		case chain == nil || certificate.CheckSignatureFrom(certificate) != nil:
			chain = append(chain, block.Bytes)
		}
	}
	if chain == nil {
		return nil, errors.New("it holds no certificate in PEM")
	}
	return chain, nil
}
