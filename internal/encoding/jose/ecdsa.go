package jose

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/sha256"
)

// verifyES256 checks the signature that nearly every token has. It calls the
// standard library itself, since jwx's way there validates the key twice and goes
// through big integers, which adds a twentieth to the check.
func verifyES256(key *ecdsa.PublicKey, message, signature []byte) bool {
	const size = 32
	if len(signature) != 2*size {
		return false
	}
	const sequence = 0x30
	der := append(make([]byte, 0, 2*size+8), sequence, 0)
	der = appendInteger(appendInteger(der, signature[:size]), signature[size:])
	der[1] = byte(len(der) - 2)
	digest := sha256.Sum256(message)
	return ecdsa.VerifyASN1(key, digest[:], der)
}

// appendInteger writes a short unsigned number in DER.
func appendInteger(der, number []byte) []byte {
	const integer = 0x02
	number = bytes.TrimLeft(number, "\x00")
	if len(number) == 0 || number[0] >= 0x80 {
		return append(append(der, integer, byte(len(number)+1), 0), number...)
	}
	return append(append(der, integer, byte(len(number))), number...)
}
