package sdjwt

import (
	"crypto/sha256"
	"crypto/sha3"
	"crypto/sha512"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
)

// A Hash is a value of _sd_alg.
type Hash string

// The supported hashes.
const (
	SHA256   Hash = "sha-256"
	SHA384   Hash = "sha-384"
	SHA512   Hash = "sha-512"
	SHA3x256 Hash = "sha3-256"
	SHA3x384 Hash = "sha3-384"
	SHA3x512 Hash = "sha3-512"
)

const hashNames = "sha-256, sha-384, sha-512, sha3-256, sha3-384 or sha3-512"

// A digester returns the base64url digest of a text.
type digester func(string) string

var digesters = map[Hash]digester{
	SHA256:   func(s string) string { sum := sumSHA256(s); return jose.Encode(sum[:]) },
	SHA384:   func(s string) string { sum := sha512.Sum384([]byte(s)); return jose.Encode(sum[:]) },
	SHA512:   func(s string) string { sum := sha512.Sum512([]byte(s)); return jose.Encode(sum[:]) },
	SHA3x256: func(s string) string { sum := sha3.Sum256([]byte(s)); return jose.Encode(sum[:]) },
	SHA3x384: func(s string) string { sum := sha3.Sum384([]byte(s)); return jose.Encode(sum[:]) },
	SHA3x512: func(s string) string { sum := sha3.Sum512([]byte(s)); return jose.Encode(sum[:]) },
}

// sumSHA256 hashes a text of the usual size without a copy on the heap.
func sumSHA256(text string) [sha256.Size]byte {
	var room [2048]byte
	return sha256.Sum256(append(room[:0], text...))
}

// hashFor returns the hash that is as strong as a signature by alg.
func hashFor(alg Algorithm) Hash {
	switch alg {
	case ES384, PS384, RS384:
		return SHA384
	case ES512, PS512, RS512:
		return SHA512
	default:
		return SHA256
	}
}
