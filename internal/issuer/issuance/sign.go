package issuance

import (
	"fmt"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// maxSecretSize is the API server's limit.
const maxSecretSize = 1 << 20

// Sign returns the entries of a credential's Secret. It verifies each token
// against published, which becomes issuer.jwks. With a status list, statuses
// holds an entry for each member of the batch.
func (r *Request) Sign(key *sdjwt.PrivateKey, published sdjwt.KeySet, now time.Time, statuses []sdjwt.StatusReference) (map[string][]byte, error) {
	if r.ForPods() {
		return nil, invalid("holder.binding", "with Pod, each pod fetches its own token and none is stored")
	}
	if r.issuer.HasStatus && len(statuses) != r.BatchSize {
		return nil, fmt.Errorf("%d status entries were given for %d tokens", len(statuses), r.BatchSize)
	}
	jwks, err := published.MarshalJSON()
	if err != nil {
		return nil, err
	}
	files, size := map[string][]byte{mount.IssuerKeysFile: jwks}, len(jwks)

	o := r.options
	o.Key = key
	o.IssuedAt, o.ExpiresAt = r.Validity(now)
	for i := range r.BatchSize {
		if r.issuer.HasStatus {
			o.Status = &statuses[i]
		}
		if r.binding == v1alpha1.BindingGenerated {
			if files[mount.HolderKeyFile(i)], o.Holder, err = newHolderKey(); err != nil {
				return nil, err
			}
		}
		token, err := r.signOne(r.Claims, o, published, now)
		if err != nil {
			return nil, err
		}
		files[mount.CredentialFile(i)] = []byte(token)
		size += len(token) + len(files[mount.HolderKeyFile(i)])
		if size > maxSecretSize {
			return nil, invalid("claims", "the Secret would be past the limit of 1 MiB; use fewer claims or decoys, or a smaller batchSize")
		}
	}
	return files, nil
}

// signOne signs a token, and verifies it against published.
func (r *Request) signOne(claims sdjwt.Claims, o sdjwt.IssueOptions, published sdjwt.KeySet, now time.Time) (string, error) {
	o.Key = r.issuer.Signer(o.Key)
	token, err := sdjwt.Issue(claims, r.issuer.Format, o)
	if err != nil {
		return "", asSpecError(err)
	}
	if _, err := sdjwt.Receive(token, r.issuer.Format, sdjwt.ReceiveOptions{Keys: published, Now: now}); err != nil {
		return "", invalid("claims", "the signed credential would not verify (%v); change the claims", err)
	}
	return token, nil
}

func newHolderKey() ([]byte, *sdjwt.PublicKey, error) {
	key, err := sdjwt.GenerateKey(sdjwt.ES256)
	if err != nil {
		return nil, nil, err
	}
	jwk, err := key.JWK()
	return jwk, new(key.Public()), err
}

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
