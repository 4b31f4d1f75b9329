package issuer

import (
	"bytes"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
)

// A Cause is why a credential is issued.
type Cause string

// The causes. There are no others.
const (
	SecretMissing Cause = "the Secret is missing"
	SecretDamaged Cause = "the Secret is damaged, or its key was withdrawn"
	InputsChanged Cause = "what is signed has changed"
	TokenDead     Cause = "the token is revoked, an earlier object's, or its status list is gone"
	DatedAhead    Cause = "the token is dated in the future"
	Requested     Cause = "a renewal was asked for"
	NewEpoch      Cause = "the earlier tokens are to be revoked"
	RenewalDue    Cause = "it is time to renew"
	EndpointMoved Cause = "the endpoint's URL or authorities have changed"
	KeyRotated    Cause = "the key has rotated"
	ChainRenewed  Cause = "the key's certificate has changed"
)

// paced causes strike all of a key's credentials at once, and can wait.
func (c Cause) paced() bool { return c == KeyRotated || c == ChainRenewed }

// causeToIssue returns "" if the Secret is good as it is.
func (f *Facts) causeToIssue(now time.Time) Cause {
	s := &f.Secret
	switch {
	case s.Tenure == Vacant:
		return SecretMissing
	case !s.intact():
		return SecretDamaged
	case !f.fulfilled(), f.ForPods() != (s.Receipt.Pods != nil):
		return InputsChanged
	case s.Receipt.Epoch != f.epoch():
		return NewEpoch
	case s.Tenure == Predecessor || !f.holdsLiveToken() || f.podsTokensDead():
		return TokenDead
	case f.datedAhead(now):
		return DatedAhead
	case f.renewRequest() != "" && s.Receipt.Renew != s.Digest.Stamp([]byte(f.renewRequest())):
		return Requested
	case f.ForPods() && s.Receipt.Pods.Endpoint != f.Endpoint.stamp(s.Digest):
		return EndpointMoved
	case !f.ForPods() && !now.Before(f.renewalTime()):
		return RenewalDue
	case f.Key.Fault == nil && s.Receipt.KeyID != f.Key.ID:
		return KeyRotated
	case f.Key.Fault == nil && f.chainRenewed():
		return ChainRenewed
	}
	return ""
}

func (f *Facts) chainRenewed() bool {
	if s := &f.Secret; f.ForPods() {
		return s.Receipt.Pods.Chain != s.Digest.Stamp([]byte(f.Key.Chain))
	}
	return f.Secret.Chain != f.Key.Chain
}

func (f *Facts) datedAhead(now time.Time) bool {
	return f.Secret.Receipt.IssuedAt > now.Add(ledger.MaxSkew).Unix()
}

func (f *Facts) renewalTime() time.Time {
	return f.Wish.Request.RenewalTime(f.Name.String(), time.Unix(f.Secret.Receipt.ExpiresAt, 0))
}

// spare returns the entries that were reserved for this wish, or nil. Tokens are dated
// by their reservation, so an old one would shorten their life.
func (f *Facts) spare(now time.Time) *ledger.Token {
	maxAge := min(f.Wish.Request.Duration/4, time.Minute)
	i := slices.IndexFunc(f.Tokens, func(t ledger.Token) bool {
		return t.Spare != nil && t.IssuerKey == f.Key.Name && t.UID == f.Credential.UID && t.Status == statuslist.Valid &&
			bytes.Equal(t.Spare.Inputs, f.Wish.Inputs) && !now.Before(t.Spare.At) && now.Sub(t.Spare.At) <= maxAge
	})
	if i < 0 {
		return nil
	}
	return &f.Tokens[i]
}

func (f *Facts) reserve(cause Cause, now time.Time) Reserve {
	_, expiresAt := f.Wish.Request.Validity(now)
	entry := ledger.Entry{ExpiresAt: expiresAt.Unix(), Content: f.nextContent(), Terms: *f.Wish.Terms}
	owner := ledger.Owner{NamespacedName: f.Name, UID: f.Credential.UID}
	return Reserve{
		Order: ledger.Order{Key: f.Key.Name, Owner: owner, Entry: entry, Count: f.Wish.Request.BatchSize},
		Spare: ledger.Spare{At: now, Inputs: f.Wish.Inputs, Background: cause.paced()},
	}
}

// revision is that of the last issuance.
func (f *Facts) revision() int64 {
	if s := &f.Secret; s.Receipt != nil && s.Tenure != Predecessor {
		return max(s.Receipt.Revision, f.Credential.Status.Revision)
	}
	return f.Credential.Status.Revision
}

// formerSecret names the Secret of an earlier spec.secretName, or is "".
func (f *Facts) formerSecret() string {
	if name := f.Credential.Status.SecretName; name != f.Secret.Name && !f.Secret.FormerGone {
		return name
	}
	return ""
}

// Receipt returns the receipt for the tokens that a key has signed for a step.
func (f *Facts) Receipt(step Sign, keyID string, data receipt.Digest) *receipt.Receipt {
	issuedAt, expiresAt := f.Wish.Request.Validity(step.At)
	r := &receipt.Receipt{
		Owner: f.Name.String(), UID: f.Credential.UID, IssuerKey: f.Key.Name.String(), KeyID: keyID,
		Revision: f.revision() + 1, IssuedAt: issuedAt.Unix(), ExpiresAt: expiresAt.Unix(), UnlistedUntil: f.unlistedUntil(step.At),
		Data: data.Stamp(nil), Inputs: data.Stamp(f.Wish.Inputs), Renew: data.Stamp([]byte(f.renewRequest())), Epoch: f.epoch(),
	}
	if f.ForPods() {
		r.IssuedAt, r.ExpiresAt, r.Pods = 0, 0, f.podsReceipt(data)
	}
	if step.Spare != nil {
		r.Entries = []ledger.Entry{step.Spare.Entry}
	}
	return r
}
