package issuer

import (
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

// A Report is what an SDCredential's status should say.
type Report struct {
	// Status has the conditions that are stored. NotReady and NotRenewable are why the
	// two should be false, or nil.
	Status                 v1alpha1.SDCredentialStatus
	NotReady, NotRenewable *Fault
}

// newReport gives both conditions the fault, and leaves the times of the last issuance as they are.
func (f reporter) newReport(fault *Fault, now time.Time) *Report {
	r := &Report{Status: *f.Credential.Status.DeepCopy(), NotReady: fault, NotRenewable: fault}
	r.Status.ObservedGeneration, r.Status.UnlistedUntil = f.Credential.Generation, unixOrNil(f.unlistedUntil(now))
	return r
}

func (f reporter) report(fault *Fault, now time.Time) *Report {
	r := f.newReport(fault, now)
	status, s := &r.Status, &f.Secret
	if s.intact() && s.Ownership != Predecessor { // or else the Secret says nothing sure
		if f.formerSecret() == "" {
			status.SecretName = s.Name
		}
		status.KeyID, status.Revision = s.Receipt.KeyID, f.revision()
		status.IssuedAt, status.ExpiresAt = unixOrNil(s.Receipt.IssuedAt), unixOrNil(s.Receipt.ExpiresAt)
		if f.matchesSpec() {
			status.RenewalTime = unixOrNil(f.renewalTime().Unix())
		}
	}
	r.NotReady = f.notReady(status, fault, now)
	return r
}

func unixOrNil(seconds int64) *metav1.Time {
	if seconds == 0 {
		return nil
	}
	return new(metav1.Unix(seconds, 0))
}

// notReady returns why the Secret is not what the spec asks for, or nil. A fault that
// only stops the next renewal leaves it ready until it expires.
func (f reporter) notReady(status *v1alpha1.SDCredentialStatus, fault *Fault, now time.Time) *Fault {
	if fault == nil {
		return nil
	}
	switch fault.Reason {
	case v1alpha1.ReasonSuspended, v1alpha1.ReasonRevoked, v1alpha1.ReasonNotGranted:
		return fault
	}
	if status.ExpiresAt != nil && !now.Before(status.ExpiresAt.Time) {
		return Faultf(v1alpha1.ReasonExpired, "The credential expired at %s, and cannot be renewed. %v", stamp(status.ExpiresAt.Time), fault)
	}
	if f.usable(now) && fault.Reason != v1alpha1.ReasonInvalidSpec {
		return nil
	}
	return fault
}

// usable reports whether a verifier would take the Secret's tokens, if they have not
// expired, as what the spec asks for.
func (f reporter) usable(now time.Time) bool {
	if !f.matchesSpec() || f.Secret.Ownership == Predecessor || f.datedAhead(now) || f.Credential.Spec.State != v1alpha1.StateActive {
		return false
	}
	if end := f.Secret.ChainEnd; !end.IsZero() && !now.Before(end) {
		return false
	}
	t := f.heldToken()
	return f.Secret.Receipt.Entry() == nil || t != nil && t.Stored && t.Status == statuslist.Valid && !t.ListOutdated
}

// listOutdated returns why verifiers refuse tokens in use that are valid on record, or nil.
func (f reporter) listOutdated(now time.Time) *Fault {
	i := slices.IndexFunc(f.Tokens, func(t ledger.Token) bool {
		inUse := f.Secret.holds(&t) || f.ForPods() && t.IssuerKey == f.Key.Name
		return inUse && t.ListOutdated && t.Status == statuslist.Valid && t.ExpiresAt > now.Unix()
	})
	if i < 0 {
		return nil
	}
	return Faultf(v1alpha1.ReasonWriteFailed, "The status list %s cannot be signed anew or stored, so verifiers refuse its tokens; "+
		"the events of IssuerKey %s say why, and this is retried", f.Tokens[i].List, f.Tokens[i].IssuerKey)
}

// managedElsewhere reports whether to leave a status to the install that watches the key. If there
// is none, that shows when a renewal is overdue and the status does not say why. Pods have no
// renewal time, so for them the other install shows by putting its status back.
func (f reporter) managedElsewhere(now time.Time) (until time.Time, managed bool) {
	status := &f.Credential.Status
	renewable := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionRenewable)
	if !f.Key.Unwatched || renewable == nil || renewable.ObservedGeneration != f.Credential.Generation {
		return time.Time{}, false
	}
	switch {
	case renewable.Status == metav1.ConditionTrue && status.RenewalTime != nil:
		until = status.RenewalTime.Add(retryInterval)
	case renewable.Status == metav1.ConditionTrue:
		return time.Time{}, f.Pace.ToldUnwatched
	case status.ExpiresAt != nil && meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionReady):
		until = status.ExpiresAt.Add(retryInterval)
	default:
		return time.Time{}, true
	}
	return until, until.After(now)
}

// wakeFor sets the alarm for the renewal, and for an expiry that the status must tell of.
func (p *Plan) wakeFor(r *Report, fault *Fault, now time.Time) {
	for _, t := range []*metav1.Time{r.Status.RenewalTime, r.Status.ExpiresAt, r.Status.UnlistedUntil} {
		if t != nil && t.After(now) {
			p.wake(t.Time)
		}
	}
	if fault != nil && fault.Reason == v1alpha1.ReasonQuotaExceeded {
		p.wake(now.Add(retryInterval))
	}
}

// overdue returns a fault once a credential has expired while its next record waits for a slow write.
func (f reporter) overdue(plan *Plan, unstored *ledger.Token, now time.Time) *Fault {
	const patience = 5 * time.Second
	expiresAt := f.Credential.Status.ExpiresAt
	if expiresAt == nil || unstored.Reservation == nil {
		return nil
	}
	if at := slices.MaxFunc([]time.Time{expiresAt.Time, unstored.Reservation.At.Add(patience)}, time.Time.Compare); at.After(now) {
		plan.wake(at)
		return nil
	}
	return Faultf(v1alpha1.ReasonWriteFailed, "The status list %s has yet to be stored", unstored.List)
}
