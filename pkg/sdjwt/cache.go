package sdjwt

import (
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"slices"

	lru "github.com/hashicorp/golang-lru/v2"
)

// A SignatureCache remembers which key signed which JWT, and nothing else: the
// key must still be trusted, and every other check runs each time. It is safe
// for concurrent use.
type SignatureCache struct {
	signers *lru.Cache[[sha256.Size]byte, crypto.PublicKey]
}

// NewSignatureCache returns a cache of at most size credentials, at about 200
// bytes each. With a size below 1 it remembers nothing.
func NewSignatureCache(size int) *SignatureCache {
	signers, err := lru.New[[sha256.Size]byte, crypto.PublicKey](size)
	if err != nil { // only for such a size
		return &SignatureCache{}
	}
	return &SignatureCache{signers}
}

func (c *SignatureCache) lookup(jwt string) (id [sha256.Size]byte, signer crypto.PublicKey) {
	if c != nil && c.signers != nil {
		id = sumSHA256(jwt)
		signer, _ = c.signers.Get(id)
	}
	return id, signer
}

func (c *SignatureCache) remember(id [sha256.Size]byte, signer crypto.PublicKey) {
	if c != nil && c.signers != nil {
		if key, ok := signer.(ed25519.PublicKey); ok {
			signer = slices.Clone(key) // it may be part of a large certificate
		}
		c.signers.Add(id, signer)
	}
}
