package jose

import (
	"crypto"
	"errors"
	"fmt"
	"strings"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jwe"
)

// gcmTagSize is the only one that RFC 7518 allows.
const gcmTagSize = 16

func keyManagement(key crypto.PublicKey) (jwa.KeyEncryptionAlgorithm, error) {
	switch kind := kindOf(key); {
	case kind == "RSA":
		return jwa.RSA_OAEP_256, nil
	case curves[kind] != nil:
		return jwa.ECDH_ES, nil
	}
	return "", errors.New("the key cannot encrypt; use one on P-256, P-384 or P-521, or RSA")
}

// Encrypt returns a compact JWE: ECDH-ES or RSA-OAEP-256, with A256GCM.
func Encrypt(plaintext []byte, to crypto.PublicKey) (string, error) {
	alg, err := keyManagement(to)
	if err != nil {
		return "", err
	}
	sealed, err := jwe.Encrypt(plaintext, jwe.WithKey(alg, to), jwe.WithContentEncryption(jwa.A256GCM))
	return string(sealed), err
}

// Decrypt opens a compact JWE with the key management that [Encrypt] uses.
func Decrypt(text string, key crypto.Signer) (plaintext []byte, err error) {
	errClosed := errors.New("it is damaged or was encrypted to another key")
	defer func() {
		// jwx is unmaintained, and here it reads untrusted input by itself.
		if recover() != nil {
			plaintext, err = nil, errClosed
		}
	}()
	alg, err := keyManagement(key.Public())
	if err != nil {
		return nil, err
	}
	encodedHeader, _, _ := strings.Cut(text, ".")
	header, err := decodeObject(encodedHeader)
	if err != nil {
		return nil, fmt.Errorf("header: %w", err)
	}
	if enc := header["enc"]; header["alg"] != alg.String() || (enc != "A128GCM" && enc != "A256GCM") {
		return nil, fmt.Errorf("this key opens only %s with A128GCM or A256GCM", alg)
	}
	if header["zip"] != nil || header["crit"] != nil {
		return nil, errors.New("zip and crit are not supported")
	}
	if tag, _ := Decode(text[strings.LastIndexByte(text, '.')+1:]); len(tag) != gcmTagSize {
		return nil, fmt.Errorf("its tag is not of %d bytes; a shorter one could be forged", gcmTagSize)
	}
	if plaintext, err = jwe.Decrypt([]byte(text), jwe.WithKey(alg, key)); err != nil {
		return nil, errClosed
	}
	return plaintext, nil
}
