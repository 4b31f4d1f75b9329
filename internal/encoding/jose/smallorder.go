package jose

import (
	"crypto/ed25519"
	"encoding/hex"
)

// smallOrder has each way to write the y of the eight points whose order divides 8.
// crypto/ed25519 takes them as keys, and a signature for one needs no secret.
var smallOrder = map[string]bool{
	"0100000000000000000000000000000000000000000000000000000000000000": true, // order 1
	"eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f": true, // the same, plus p
	"ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f": true, // order 2
	"0000000000000000000000000000000000000000000000000000000000000000": true, // order 4
	"edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f": true, // the same, plus p
	"26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05": true, // order 8
	"c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a": true, // order 8
}

func hasSmallOrder(key ed25519.PublicKey) bool {
	y := [ed25519.PublicKeySize]byte(key)
	y[len(y)-1] &= 0x7f // the sign of x
	var text [2 * len(y)]byte
	hex.Encode(text[:], y[:])
	return smallOrder[string(text[:])]
}
