package sdjwt

import (
	"crypto/ed25519"
	"testing"
)

func TestTheCacheKeepsNoCertificateAlive(t *testing.T) {
	cache, certificate := NewSignatureCache(1), make([]byte, 1000)
	id, _ := cache.lookup("jwt")
	cache.remember(id, ed25519.PublicKey(certificate[:ed25519.PublicKeySize]))
	if _, signer := cache.lookup("jwt"); &signer.(ed25519.PublicKey)[0] == &certificate[0] {
		t.Error("the cached key is a part of the certificate")
	}
}
