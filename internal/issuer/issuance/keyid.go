package issuance

import (
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Signer returns key with the kid that the issuer's credentials and status lists carry.
// Under a did:web that is the DID URL of the key's method, by which resolvers find it.
// Receipts and objects keep the key's bare ID. A nil key stays nil.
func (i Issuer) Signer(key *sdjwt.PrivateKey) *sdjwt.PrivateKey {
	if key == nil || !strings.HasPrefix(i.Name, "did:web:") {
		return key
	}
	named := *key
	named.ID = i.Name + "#" + key.ID[strings.LastIndexByte(key.ID, '#')+1:]
	return &named
}
