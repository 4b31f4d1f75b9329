package keyring

import (
	"cmp"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// ImportedKey gives key its algorithm and an id that depends on nothing else, so
// that one key under two algorithms is two entries of a JWKS.
func ImportedKey(key *sdjwt.PrivateKey, alg sdjwt.Algorithm) (*sdjwt.PrivateKey, error) {
	usual, err := sdjwt.NewPrivateKey(key.Signer, "")
	if err != nil {
		return nil, err
	}
	imported, err := sdjwt.NewPrivateKey(key.Signer, cmp.Or(alg, key.Algorithm))
	if err == nil && imported.Algorithm != usual.Algorithm {
		imported.ID += "." + string(imported.Algorithm)
	}
	return imported, err
}

// thumbprint returns the part of a key id that names the key itself. The id may
// be a DID URL, as in the tokens of the format ebsi.
func thumbprint(id string) string {
	own, _, _ := strings.Cut(id[strings.LastIndexByte(id, '#')+1:], ".")
	return own
}

// Names reports whether one of ids names the key that has this id.
func Names(ids []string, id string) bool {
	return slices.ContainsFunc(ids, func(other string) bool { return thumbprint(other) == thumbprint(id) })
}
