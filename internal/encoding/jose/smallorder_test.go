package jose

import (
	"crypto/ed25519"
	"encoding/hex"
	"testing"
)

// The neutral point with an S of zero signs at least one message in eight for such a key.
func TestEachKeyOfSmallOrderCanBeForgedAndIsRefused(t *testing.T) {
	signature := append([]byte{1}, make([]byte, 63)...)
	for text := range smallOrder {
		for _, sign := range []byte{0, 0x80} {
			key, _ := hex.DecodeString(text)
			key[31] |= sign
			forged := false
			for i := range byte(100) {
				if ed25519.Verify(key, []byte{i}, signature) {
					forged = true
					if Verify("EdDSA", ed25519.PublicKey(key), []byte{i}, signature) == nil {
						t.Errorf("%x: a forgery passes", key)
					}
				}
			}
			if !forged {
				t.Errorf("%x is not of small order", key)
			}
		}
	}
}
