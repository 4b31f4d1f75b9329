package issuer

import (
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

// review gives each token the status that it should have, and says when the first
// grace period ends. A record that it changes is no longer Stored.
func (f reviewer) review(now time.Time) (tokens []ledger.Token, wakeAt time.Time) {
	tokens = slices.Clone(f.Tokens)
	for i := range tokens {
		t, before := &tokens[i], tokens[i]
		if t.Status == statuslist.Revoked {
			continue
		}
		if f.inherits(t) {
			t.UID = f.Credential.UID
		}
		if f.Presence == Present && t.UID == f.Credential.UID {
			t.Paused = f.Credential.Spec.State == v1alpha1.StateSuspended
		}
		graceEnd := f.judgeGrant(t, now)
		t.Status = f.statusOf(t, graceEnd, now)
		if t.Status == statuslist.Revoked {
			t.UngrantedAt, t.Paused = 0, false
		} else if graceEnd.After(now) {
			wakeAt = earliest(wakeAt, graceEnd)
		}
		if t.UID != before.UID || t.Status != before.Status || t.Rule != before.Rule || t.Hold != before.Hold {
			t.Stored = false
		}
	}
	return tokens, wakeAt
}

// statusOf revokes for three reasons only: the owner was deleted, its spec or annotation says
// so, or the token's grace period has ended.
func (f reviewer) statusOf(t *ledger.Token, graceEnd, now time.Time) statuslist.Status {
	switch {
	case f.ownerDeleted(t),
		f.Presence == Present && f.Credential.Spec.State == v1alpha1.StateRevoked,
		f.Presence == Present && Superseded(f.Credential, t.Content),
		!graceEnd.IsZero() && !now.Before(graceEnd):
		return statuslist.Revoked
	case t.Paused, t.UngrantedAt != 0,
		f.Presence == Present && t.UID != f.Credential.UID && !t.Restoring, // its owner was deleted, or is being restored
		f.Presence == Present && f.Credential.Spec.State == v1alpha1.StateSuspended:
		return statuslist.Suspended
	}
	return statuslist.Valid
}

func (f reviewer) ownerDeleted(t *ledger.Token) bool {
	switch f.Presence {
	case Deleting:
		return true
	case Absent:
		return !t.Restoring
	case Present:
		return t.UID != f.Credential.UID && f.Secret.Ownership != Unread && !f.Key.Unmanaged && !f.keyUnknown()
	default:
		return false
	}
}

// keyUnknown reports that no receipt can be checked, so that a restored Secret cannot
// yet prove what it holds.
func (f reviewer) keyUnknown() bool {
	return f.Key.Fault != nil && f.Secret.Receipt == nil && f.Secret.Ownership == Ownerless
}

// inherits reports whether an earlier object's token passes to this one, which is its
// copy from a backup: either the list came from the backup too, or the Secret did and
// holds a token of that object's.
func (f reviewer) inherits(t *ledger.Token) bool {
	s := &f.Secret
	if f.Presence != Present || t.UID == f.Credential.UID || s.Ownership == Predecessor || s.Ownership == Unread || f.Key.Unmanaged {
		return false
	}
	return t.Restoring || s.Ownership == Ownerless && f.holdsLiveToken()
}

// holdsLiveToken reports whether the Secret's tokens are on record and unrevoked, or
// need no record.
func (f *Facts) holdsLiveToken() bool {
	t := f.heldToken()
	return f.Secret.Receipt != nil && (f.Secret.Receipt.Entry() == nil || t != nil && t.Status != statuslist.Revoked)
}

func (f *Facts) heldToken() *ledger.Token {
	if i := slices.IndexFunc(f.Tokens, func(t ledger.Token) bool { return f.Secret.holds(&t) }); i >= 0 {
		return &f.Tokens[i]
	}
	return nil
}

// judgeGrant keeps a token's Terms and UngrantedAt, and returns when it is to be revoked
// for want of a grant, or zero.
func (f reviewer) judgeGrant(t *ledger.Token, now time.Time) (graceEnd time.Time) {
	grants := f.Grants[t.IssuerKey]
	if grants == nil { // they are unknown, so nothing starts or ends
		return time.Time{}
	}
	if grants.Upholds(f.Namespace, t.Terms) {
		t.UngrantedAt = 0
		return time.Time{}
	}
	if terms := f.newTerms(t); terms != nil {
		t.Terms, t.UngrantedAt = *terms, 0
		return time.Time{}
	}
	// The period starts by the later of the two clocks and ends by the earlier, so neither can cut it short.
	if later := now.Add(max(f.Skew, 0)); t.UngrantedAt == 0 || t.UngrantedAt > later.Add(ledger.MaxSkew).Unix() {
		t.UngrantedAt = later.Unix()
	}
	switch {
	case f.cannotJudge(t):
		return time.Time{}
	case grants.Grace == 0:
		return now
	}
	return time.Unix(t.UngrantedAt, 0).Add(grants.Grace - min(f.Skew, 0))
}

// cannotJudge reports that what could speak for a token is out of reach. The token then stays
// suspended until it can be judged.
func (f reviewer) cannotJudge(t *ledger.Token) bool {
	switch f.Presence {
	case Unseen: // only the rule is in question, and it needs the claims
		return f.Grants[t.IssuerKey].Covers(f.Namespace, t.Terms)
	case Absent: // the namespace, with its labels, may be yet to come back too
		return t.Restoring
	case Present:
		return f.Secret.Ownership == Unread || f.Key.Unmanaged && t.IssuerKey == f.Key.Name || f.awaitsSpec(t)
	default:
		return false
	}
}

// awaitsSpec reports that only the spec could tell what a token says, as for pods' tokens, and
// that the spec is broken.
func (f reviewer) awaitsSpec(t *ledger.Token) bool {
	fault := f.Desired.Fault
	return f.Desired.Request == nil && fault != nil && !f.Secret.Refused && t.Content == f.Secret.content() &&
		(fault.Reason == v1alpha1.ReasonInvalidSpec || fault.Reason == v1alpha1.ReasonSourceMissing)
}

// newTerms judges a token anew after its grant's rule has changed. Records hold no
// claim, so only a token that says the same as the Secret's can pass.
func (f reviewer) newTerms(t *ledger.Token) *grant.Terms {
	switch {
	case f.Presence != Present || f.Secret.content() == "" || t.Content != f.Secret.content() || t.IssuerKey != f.Secret.Receipt.Key():
		return nil
	case f.matchesSpec():
		return f.Desired.Terms
	}
	return f.Secret.Terms
}

// InDoubt returns the record of the Secret's tokens if they must be read to be judged:
// their grant has changed, and the spec no longer says what they do.
func (f *Facts) InDoubt() *ledger.Token {
	t := f.heldToken()
	if t == nil || t.Status == statuslist.Revoked || !f.Secret.intact() || f.matchesSpec() ||
		f.Grants[t.IssuerKey] == nil || f.Grants[t.IssuerKey].Upholds(f.Namespace, t.Terms) {
		return nil
	}
	return t
}
