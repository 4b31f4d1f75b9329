package issuer

import (
	"bytes"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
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
	PodsUnknown   Cause = "no token of the pods is on record, so their status lists may be gone"
	KeyRotated    Cause = "the key has rotated"
	ChainRenewed  Cause = "the key's certificate has changed"
)

// paced causes strike all of a key's credentials at once, and can wait.
func (c Cause) paced() bool { return c == PodsUnknown || c == KeyRotated || c == ChainRenewed }

// causeToIssue returns "" if the Secret is good as it is.
func (f planner) causeToIssue(now time.Time) Cause {
	s := &f.Secret
	switch {
	case s.Ownership == Missing:
		return SecretMissing
	case !s.intact():
		return SecretDamaged
	case !f.matchesSpec(), f.ForPods() != (s.Receipt.Pods != nil):
		return InputsChanged
	case s.Receipt.Epoch != f.epoch():
		return NewEpoch
	case s.Ownership == Predecessor || !f.holdsLiveToken() || f.podsTokensDead():
		return TokenDead
	case f.datedAhead(now):
		return DatedAhead
	case f.renewRequest() != "" && s.Receipt.Renew != s.Digest.Stamp([]byte(f.renewRequest())):
		return Requested
	case f.ForPods() && s.Receipt.Pods.Endpoint != f.Endpoint.stamp(s.Digest):
		return EndpointMoved
	case !f.ForPods() && !now.Before(f.renewalTime()):
		return RenewalDue
	case f.podsTokensUnknown():
		return PodsUnknown
	case f.Key.Fault == nil && s.Receipt.KeyID != f.Key.ID:
		return KeyRotated
	case f.Key.Fault == nil && f.chainRenewed():
		return ChainRenewed
	}
	return ""
}

func (f planner) chainRenewed() bool {
	if s := &f.Secret; f.ForPods() {
		return s.Receipt.Pods.Chain != s.Digest.Stamp([]byte(f.Key.Chain))
	}
	return f.Secret.Chain != f.Key.Chain
}

func (f *Facts) datedAhead(now time.Time) bool {
	return f.Secret.Receipt.IssuedAt > now.Add(ledger.MaxSkew).Unix()
}

func (f *Facts) renewalTime() time.Time {
	return f.Desired.Request.RenewalTime(f.Name.String(), time.Unix(f.Secret.Receipt.ExpiresAt, 0))
}

// reservation returns the entries that were reserved for this spec, or nil, and the time to date their
// tokens, or zero if they are too old. No token may outlast its record, and an early date shortens its life.
func (f planner) reservation(now time.Time) (_ *ledger.Token, at time.Time) {
	i := slices.IndexFunc(f.Tokens, func(t ledger.Token) bool {
		return t.Reservation != nil && t.IssuerKey == f.Key.Name && t.UID == f.Credential.UID && t.Status == statuslist.Valid &&
			bytes.Equal(t.Reservation.Inputs, f.Desired.Inputs) && !now.Before(t.Reservation.At)
	})
	if i < 0 {
		return nil, at
	}
	t, request := &f.Tokens[i], f.Desired.Request
	if _, expiresAt := request.Validity(now); expiresAt.Unix() <= t.ExpiresAt {
		at = now
	} else if now.Sub(t.Reservation.At) <= min(request.Duration/4, time.Minute) {
		at = t.Reservation.At
	}
	return t, at
}

// reserve leaves room for a slow write if an earlier reservation has grown too old.
func (f planner) reserve(cause Cause, earlier *ledger.Token, now time.Time) Reserve {
	var room time.Duration
	if earlier != nil {
		room = min(2*now.Sub(earlier.Reservation.At), 5*time.Minute)
	}
	_, expiresAt := f.Desired.Request.Validity(now.Add(room))
	entry := ledger.Entry{ExpiresAt: expiresAt.Unix(), Content: f.nextContent(), Terms: *f.Desired.Terms}
	owner := ledger.Owner{NamespacedName: f.Name, UID: f.Credential.UID}
	return Reserve{
		Order:       ledger.Order{Key: f.Key.Name, Owner: owner, Entry: entry, Count: f.Desired.Request.BatchSize},
		Reservation: ledger.Reservation{At: now, Inputs: f.Desired.Inputs, Background: cause.paced()},
	}
}

// revision is that of the last issuance.
func (f *Facts) revision() int64 {
	if s := &f.Secret; s.Receipt != nil && s.Ownership != Predecessor {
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
	issuedAt, expiresAt := f.Desired.Request.Validity(step.At)
	r := &receipt.Receipt{
		Owner: f.Name.String(), UID: f.Credential.UID, IssuerKey: f.Key.Name.String(), KeyID: keyID,
		Revision: f.revision() + 1, IssuedAt: issuedAt.Unix(), ExpiresAt: expiresAt.Unix(), UnlistedUntil: f.unlistedUntil(step.At),
		Data: data.Stamp(nil), Inputs: data.Stamp(f.Desired.Inputs), Renew: data.Stamp([]byte(f.renewRequest())), Epoch: f.epoch(),
	}
	if f.ForPods() {
		r.IssuedAt, r.ExpiresAt, r.Pods = 0, 0, f.podsReceipt(data)
	}
	if step.Reservation != nil {
		r.Entries = []ledger.Entry{step.Reservation.Entry}
	}
	return r
}

// repairs slows the issuances in a row that only undo another writer's change. Each takes status
// entries, so a fight over a Secret must not go at full speed.
func repairs(duration time.Duration) backoff.Policy {
	return backoff.Policy{Free: 5, First: 10 * time.Second, Max: min(10*time.Minute, duration/2), Decay: 20 * time.Minute}
}

// isRepair reports whether the Secret no longer holds what was last put there.
func (f planner) isRepair(cause Cause) bool {
	s, status := &f.Secret, &f.Credential.Status
	switch cause {
	case SecretMissing:
		return status.SecretName == s.Name
	case SecretDamaged, TokenDead, DatedAhead:
		return true
	default:
		return s.Receipt.Revision < status.Revision
	}
}
