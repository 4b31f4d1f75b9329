// Package trust finds the keys and status lists of the issuers that a policy names.
//
// Trust goes by reference: keys come from the one object or policy entry that is
// named, and nothing is ever looked up by an issuer's own name.
package trust

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An Issuer is what one entry of a policy trusts.
type Issuer interface {
	Identity() *Identity
	// Keys returns the keys to check token with. It refuses with a reason.
	Keys(ctx context.Context, token *sdjwt.Token) (sdjwt.KeySet, error)
	// CheckStatus returns nil only for a valid entry.
	CheckStatus(ctx context.Context, query StatusQuery) error
}

// A StatusQuery asks about a credential that has verified.
type StatusQuery struct {
	sdjwt.StatusReference
	// Keys are those that the credential was checked with.
	Keys   sdjwt.KeySet
	Now    time.Time
	Leeway time.Duration
	// MaxAge is how long ago the list may have been signed, or zero for no limit.
	MaxAge time.Duration
}

// Check returns nil if list is in force, young enough, and has the entry as valid.
func (q StatusQuery) Check(list *statuslist.Token) error {
	if q.tooOld(list, q.Leeway) {
		return sdjwt.StatusUnknown.Errorf("the status list was signed at %s, which is past the limit of %s on its age",
			list.IssuedAt.UTC().Format(time.RFC3339), q.MaxAge)
	}
	return list.Check(q.StatusReference, q.Now, q.Leeway)
}

// current reports whether nothing about the dates of list calls for a newer one.
func (q StatusQuery) current(list *statuslist.Token) bool {
	expired := !list.ExpiresAt.IsZero() && !q.Now.Before(list.ExpiresAt)
	early := q.Now.Add(q.Leeway).Before(list.IssuedAt) || q.Now.Add(q.Leeway).Before(list.NotBefore)
	return !expired && !early && !q.tooOld(list, 0)
}

func (q StatusQuery) tooOld(list *statuslist.Token, leeway time.Duration) bool {
	return q.MaxAge > 0 && q.Now.After(list.IssuedAt.Add(q.MaxAge).Add(leeway))
}

// WithKeys calls check with the issuer's keys for token. If check refuses the
// signature and the issuer turns out to have changed its keys, it calls it once more.
func WithKeys[T any](ctx context.Context, issuer Issuer, token *sdjwt.Token, check func(sdjwt.KeySet) (T, error)) (none T, _ error) {
	keys, err := issuer.Keys(ctx, token)
	if err != nil {
		return none, err
	}
	result, err := check(keys)
	if o, isOutside := issuer.(*Outside); isOutside && (errors.Is(err, sdjwt.BadSignature) || errors.Is(err, sdjwt.BadAlgorithm)) {
		if keys, changed := o.source.changedKeys(ctx, keys); changed {
			return check(keys)
		}
	}
	return result, err
}

// An Identity names an [Issuer].
type Identity struct {
	// ID is <namespace>/<name> of an IssuerKey, or <namespace>/<policy>/<issuer> of
	// an outside issuer. No tenant can take another's, and it holds no #.
	ID     string
	Format sdjwt.Format
	// Description is the entry as rules see it, and JSON the same for verdicts.
	Description map[string]any
	JSON        []byte

	iss         string
	issOptional bool
}

// newIdentity takes a keyRef only for an IssuerKey.
func newIdentity(id, iss, format string, keyRef map[string]any) Identity {
	i := Identity{ID: id, Format: cmp.Or(sdjwt.Format(format), sdjwt.FormatVC), iss: iss}
	i.Description = map[string]any{"id": id, "issuer": iss, "format": string(i.Format)}
	if keyRef != nil {
		i.Description["issuerKeyRef"] = keyRef
	}
	i.JSON, _ = json.Marshal(i.Description) // it holds only strings
	return i
}

// Answers reports whether a token with this iss can be the issuer's.
func (i *Identity) Answers(iss string) bool { return iss == i.iss || iss == "" && i.issOptional }

// Issued reports whether a verified token is the issuer's. An iss that is there but
// is empty, or is no string, does not count as absent.
func (i *Identity) Issued(v *sdjwt.Verified) bool {
	_, stated := v.Claims["iss"]
	return i.Answers(v.Issuer) && (v.Issuer != "" || !stated)
}

// keySetFrom reads a value whose JSON form is a JWKS.
func keySetFrom(jwks any) (sdjwt.KeySet, error) {
	text, err := json.Marshal(jwks)
	if err != nil {
		return nil, err
	}
	var keys sdjwt.KeySet
	err = keys.UnmarshalJSON(text)
	return keys, err
}
