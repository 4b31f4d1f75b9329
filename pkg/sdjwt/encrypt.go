package sdjwt

import (
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
)

// Encrypt wraps a presentation in a JWE that only the verifier can open. It uses
// ECDH-ES for a key on a NIST curve or RSA-OAEP-256 for RSA, with A256GCM.
func Encrypt(presentation string, verifier PublicKey) (string, error) {
	return jose.Encrypt([]byte(presentation), verifier.Key)
}

// IsEncrypted reports whether token has the shape of a compact JWE.
func IsEncrypted(token string) bool {
	return strings.Count(token, ".") == 4 && !strings.ContainsAny(token, "~{")
}

// Decrypt opens what [Encrypt] made. The result still has to be verified.
func Decrypt(jwe string, verifier *PrivateKey) (string, error) {
	switch {
	case verifier == nil || verifier.Signer == nil:
		return "", badOption("Key", "give the verifier's private key")
	case len(jwe) > MaxTokenSize*3/2: // base64 adds a third
		return "", LimitExceeded.Errorf("the encrypted token is past the limit of 1 MiB")
	case !IsEncrypted(jwe):
		return "", Malformed.Errorf("the token is not a compact JWE")
	}
	plaintext, err := jose.Decrypt(jwe, verifier.Signer)
	if err != nil {
		return "", unreadable(Malformed, "the JWE", err)
	}
	return string(plaintext), nil
}
