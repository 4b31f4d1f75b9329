package userfile

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/keyfile"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A jwk is a key's members.
type jwk = map[string]any

var privateMembers = []string{"d", "p", "q", "dp", "dq", "qi", "oth"}

// PrivateKey reads one signing key. Certificates beside it in PEM become its chain.
func PrivateKey(data []byte) (*sdjwt.PrivateKey, error) {
	text, err := keyText(data)
	if err != nil {
		return nil, err
	}
	key, err := keyfile.Private(text)
	if err == nil && !isJSON(text) && bytes.Contains(text, []byte("-----BEGIN CERTIFICATE-----")) {
		key.Certificates, err = keyfile.Chain(text, key)
	}
	return key, err
}

// DecryptionKey reads one private key, whose alg may name a way to encrypt.
func DecryptionKey(data []byte) (*sdjwt.PrivateKey, error) {
	text, err := keyText(data)
	if err != nil {
		return nil, err
	}
	if !isJSON(text) {
		return keyfile.Private(text)
	}
	keys, err := jsonKeys(text)
	if err != nil {
		return nil, err
	}
	key, err := forEncryption(keys)
	if err != nil {
		return nil, err
	}
	signer, err := jose.ParsePrivateJWK(key)
	if err != nil {
		return nil, err
	}
	return sdjwt.NewPrivateKey(signer, "")
}

// PublicKeys reads an issuer's keys. Of a private key it takes the public part, and
// of a chain of certificates the leaf's key.
func PublicKeys(data []byte) (sdjwt.KeySet, error) {
	keys, err := anyKeys(data)
	if err != nil {
		return nil, err
	}
	document, err := jsonvalue.Marshal(map[string]any{"keys": keys})
	if err != nil {
		return nil, err
	}
	var set sdjwt.KeySet
	err = set.UnmarshalJSON(document)
	return set, err
}

// EncryptionKey reads the public key to encrypt to.
func EncryptionKey(data []byte) (sdjwt.PublicKey, error) {
	keys, err := anyKeys(data)
	if err != nil {
		return sdjwt.PublicKey{}, err
	}
	members, err := forEncryption(keys)
	if err != nil {
		return sdjwt.PublicKey{}, err
	}
	key, err := jose.ParsePublicJWK(members)
	return sdjwt.PublicKey{Key: key}, err
}

func forEncryption(keys []jwk) (jwk, error) {
	if len(keys) == 1 && keys[0]["use"] != "sig" {
		return keys[0], nil
	}
	marked := slices.DeleteFunc(slices.Clone(keys), func(key jwk) bool { return key["use"] != "enc" })
	if len(marked) != 1 {
		return nil, fmt.Errorf(`%d of its %d keys have "use": "enc"; give exactly one key for encryption`, len(marked), len(keys))
	}
	return marked[0], nil
}

// anyKeys returns the public part of each key in data.
func anyKeys(data []byte) ([]jwk, error) {
	text, err := keyText(data)
	if err != nil {
		return nil, err
	}
	if !isJSON(text) {
		return pemKeys(text)
	}
	keys, err := jsonKeys(text)
	for _, key := range keys {
		if key["d"] != nil {
			delete(key, "key_ops") // they are the private key's
		}
		for _, name := range privateMembers {
			delete(key, name)
		}
	}
	return keys, err
}

var pemBoundary = regexp.MustCompile(`-----(BEGIN|END) [A-Z0-9 ]+-----`)

// keyText returns JSON, or PEM whose lines may have been indented or joined.
func keyText(data []byte) ([]byte, error) {
	text, err := unwrap(data)
	if err != nil || isJSON([]byte(text)) {
		return []byte(text), err
	}
	var tidy []byte
	for line := range strings.Lines(pemBoundary.ReplaceAllString(text, "\n$0\n")) {
		if line = strings.TrimFunc(line, isBlank); line != "" {
			tidy = append(append(tidy, line...), '\n')
		}
	}
	return tidy, nil
}

func isJSON(text []byte) bool { return bytes.HasPrefix(text, []byte("{")) }

// jsonKeys reads a JWK, a JWKS, or issuer metadata with a JWKS in it.
func jsonKeys(text []byte) ([]jwk, error) {
	document, err := jsonvalue.ParseObject(text)
	if err != nil {
		return nil, err
	}
	if document["kty"] != nil {
		return []jwk{document}, nil
	}
	if inner, ok := document["jwks"].(map[string]any); ok {
		document = inner
	}
	entries, _ := document["keys"].([]any)
	var keys []jwk
	for _, entry := range entries {
		if key, ok := entry.(jwk); ok {
			keys = append(keys, key)
		}
	}
	if keys == nil {
		return nil, errors.New("the JSON is neither a JWK nor a JWKS with a key in it")
	}
	return keys, nil
}

// maxBlocks bounds the work of comparing each key or certificate with the others.
const maxBlocks = 32

func pemKeys(text []byte) ([]jwk, error) {
	if bytes.Count(text, []byte("-----BEGIN ")) > maxBlocks {
		return nil, fmt.Errorf("it is past the limit of %d PEM blocks; give only the issuer's keys, or a JWKS", maxBlocks)
	}
	var keys []jwk
	var certificates []*x509.Certificate
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		key, err := pemKey(block)
		if block.Type == "CERTIFICATE" {
			var certificate *x509.Certificate
			certificate, err = x509.ParseCertificate(block.Bytes)
			certificates = append(certificates, certificate)
		}
		if err == nil && key != nil {
			keys, err = appendKey(keys, key)
		}
		if err != nil {
			return nil, fmt.Errorf("a PEM block cannot be read: %w", err)
		}
	}
	if certificates != nil {
		leaf, err := leafOf(certificates)
		if err != nil {
			return nil, err
		}
		return appendKey(keys, leaf.PublicKey)
	}
	if keys == nil {
		return nil, errors.New("it holds no key; give PEM, a JWK or a JWKS")
	}
	return keys, nil
}

// pemKey returns nil for a block that is no key.
func pemKey(block *pem.Block) (crypto.PublicKey, error) {
	switch {
	case block.Type == "PUBLIC KEY":
		return x509.ParsePKIXPublicKey(block.Bytes)
	case block.Type == "RSA PUBLIC KEY":
		return x509.ParsePKCS1PublicKey(block.Bytes)
	case strings.HasSuffix(block.Type, "PRIVATE KEY"):
		key, err := keyfile.Private(pem.EncodeToMemory(block))
		if err != nil {
			return nil, err
		}
		return key.Signer.Public(), nil
	}
	return nil, nil
}

func appendKey(keys []jwk, key crypto.PublicKey) ([]jwk, error) {
	members, err := jose.PublicJWK(key)
	if err != nil {
		return nil, err
	}
	for _, known := range keys {
		if other, err := jose.ParsePublicJWK(known); err == nil && jose.SameKey(key, other) {
			return keys, nil
		}
	}
	return append(keys, members), nil
}

// leafOf returns the certificate that issued none of the others. The key of an
// authority above it must not pass for the issuer's.
func leafOf(chain []*x509.Certificate) (*x509.Certificate, error) {
	leaves := slices.DeleteFunc(slices.Clone(chain), func(c *x509.Certificate) bool {
		return slices.ContainsFunc(chain, func(other *x509.Certificate) bool {
			return other != c && bytes.Equal(other.RawIssuer, c.RawSubject) && other.CheckSignatureFrom(c) == nil
		})
	})
	if len(leaves) != 1 {
		return nil, fmt.Errorf("its %d certificates are not one chain; give the issuer's own certificate", len(chain))
	}
	return leaves[0], nil
}

// Authorities reads the certificates that a TLS server's chain may lead to.
func Authorities(data []byte) (*x509.CertPool, error) {
	text, err := keyText(data)
	pool := x509.NewCertPool()
	if err == nil && !pool.AppendCertsFromPEM(text) {
		err = errors.New("it holds no certificate in PEM")
	}
	return pool, err
}
