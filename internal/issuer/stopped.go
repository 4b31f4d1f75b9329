package issuer

import (
	"fmt"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

// unlistedUntil returns the Unix time at which the last token with no status entry
// expires, or 0.
func (f *Facts) unlistedUntil(now time.Time) int64 {
	return max(f.storedUnlistedUntil(), f.fetchedUnlistedUntil(now))
}

func (f *Facts) storedUnlistedUntil() (until int64) {
	if t := f.Credential.Status.UnlistedUntil; t != nil {
		until = t.Unix()
	}
	if r := f.Secret.Receipt; r != nil {
		until = max(until, r.UnlistedUntil)
		if r.Entry() == nil {
			until = max(until, r.ExpiresAt)
		}
	}
	return until
}

// unlistedNote warns of a token that no status can stop, or is "".
func (f reporter) unlistedNote(now time.Time) string {
	until := time.Unix(f.unlistedUntil(now), 0)
	if !until.After(now) {
		return ""
	}
	return fmt.Sprintf("a token has no status entry and is accepted until it expires at %s; to stop it sooner, withdraw the key that signed it with the IssuerKey's annotation %s",
		stamp(until), v1alpha1.AnnotationRevokeKeys)
}

// stopped returns what spec.state does, or nil.
func (f reporter) stopped(now time.Time) *Fault {
	state := f.Credential.Spec.State
	switch note := f.unlistedNote(now); {
	case state != v1alpha1.StateSuspended && state != v1alpha1.StateRevoked:
		return nil
	case f.listsOutOfReach() && !f.readyBecause(string(state)):
		return f.unapplied("spec.state is " + string(state))
	case note != "":
		return Faultf(string(state), "Nothing more is issued, but %s", note)
	case state == v1alpha1.StateSuspended:
		return Faultf(v1alpha1.ReasonSuspended, "Its tokens are suspended; set spec.state to Active to lift that")
	}
	return Faultf(v1alpha1.ReasonRevoked, "Its tokens are revoked for good; delete this SDCredential and create it again for new ones")
}

// listsOutOfReach reports that tokens were issued, and that this install cannot set their status.
func (f reporter) listsOutOfReach() bool {
	return (f.Key.Unwatched || f.Key.Unreadable) && len(f.Tokens) == 0 && f.Credential.Status.Revision > 0
}

func (f reporter) unapplied(request string) *Fault {
	return Faultf(v1alpha1.ReasonIssuerNotReady, "%s, but its tokens still pass: their status list is in the namespace %s, which is not watched or cannot be read",
		request, f.Key.Name.Namespace)
}

// readyBecause reports whether the stored condition Ready has this reason.
func (f reporter) readyBecause(reason string) bool {
	ready := meta.FindStatusCondition(f.Credential.Status.Conditions, v1alpha1.ConditionReady)
	return ready != nil && ready.Reason == reason
}

// refusal returns why the spec cannot be signed, or nil. If that is for want of a grant,
// it adds what becomes of the tokens.
func (f reporter) refusal(now time.Time) *Fault {
	fault := f.Desired.Fault
	if fault == nil || fault.Reason != v1alpha1.ReasonNotGranted {
		return fault
	}
	message := fault.Message
	if i := slices.IndexFunc(f.Tokens, func(t ledger.Token) bool { return t.UngrantedAt != 0 && f.Grants[t.IssuerKey] != nil }); i >= 0 {
		t := f.Tokens[i]
		message += fmt.Sprintf(". Its tokens are suspended, and are revoked at %s unless a grant allows them again",
			stamp(time.Unix(t.UngrantedAt, 0).Add(f.Grants[t.IssuerKey].Grace)))
	}
	if note := f.unlistedNote(now); note != "" {
		message += ". Meanwhile " + note
	}
	return &Fault{fault.Reason, message}
}

// reportDeleting is for an object that a finalizer keeps. It returns nil where another install
// may have had the last word.
func (f reporter) reportDeleting(now time.Time) *Report {
	fault := Faultf(v1alpha1.ReasonRevoked, "It is being deleted, which revokes its tokens; a finalizer holds it back")
	switch note := f.unlistedNote(now); {
	case f.listsOutOfReach() && f.readyBecause(v1alpha1.ReasonRevoked):
		return nil
	case f.listsOutOfReach():
		fault = f.unapplied("It is being deleted")
	case note != "":
		fault.Message += ". But " + note
	}
	return f.newReport(fault, now)
}
