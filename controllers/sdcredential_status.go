package controllers

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

// writeStatus reports the pass, and sets the alarm for the next.
func (p *credentialPass) writeStatus(ctx context.Context, fault *obstacle) error {
	updated := p.credential.DeepCopy()
	status := &updated.Status
	p.describeTokens(status)
	p.setAlarm(status, fault)

	good := metav1.Condition{Type: v1alpha1.ConditionReady, Reason: v1alpha1.ReasonIssued, ObservedGeneration: updated.Generation}
	status.ObservedGeneration = updated.Generation
	readyNews := report(&status.Conditions, good, p.readiness(status, fault), p.now)
	good.Type = v1alpha1.ConditionRenewable
	news := cmp.Or(readyNews, report(&status.Conditions, good, fault, p.now))
	if fault != nil && fault.reason != string(updated.Spec.State) && status.Revision > 0 && (news != nil || p.overdue(status)) {
		p.failures.WithLabelValues(p.owner.Namespace, fault.reason).Inc()
	}
	if equality.Semantic.DeepEqual(status, &p.credential.Status) {
		return nil
	}
	if err := p.client.Status().Update(ctx, updated); apierrors.IsConflict(err) || apierrors.IsNotFound(err) {
		return nil // the change that came first brings another pass
	} else if err != nil {
		return fmt.Errorf("writing the status: %w", err)
	}
	p.written.sawCredential(updated)
	p.warn(updated, news)
	return nil
}

// describeTokens leaves the status as it is while the Secret says nothing sure.
func (p *credentialPass) describeTokens(status *v1alpha1.SDCredentialStatus) {
	if !p.intact() || p.tenure == predecessor {
		return
	}
	if status.SecretName == "" || p.formerGone {
		status.SecretName = p.secret.Name
	}
	status.KeyID, status.Revision = p.receipt.KeyID, p.revision()
	status.IssuedAt, status.ExpiresAt = timeOrNil(time.Unix(p.receipt.IssuedAt, 0)), timeOrNil(time.Unix(p.receipt.ExpiresAt, 0))
	if p.matchesRequest() {
		status.RenewalTime = timeOrNil(p.renewalTime())
	}
}

func (p *credentialPass) overdue(status *v1alpha1.SDCredentialStatus) bool {
	return status.RenewalTime != nil && !p.now.Before(status.RenewalTime.Time)
}

// readiness returns why the Secret is not what the spec asks for, or nil. A fault
// that only stops the next renewal leaves it ready until it expires.
func (p *credentialPass) readiness(status *v1alpha1.SDCredentialStatus, fault *obstacle) *obstacle {
	if fault == nil {
		return nil
	}
	switch fault.reason {
	case v1alpha1.ReasonSuspended, v1alpha1.ReasonRevoked, v1alpha1.ReasonNotGranted:
		return fault
	}
	if status.ExpiresAt != nil && !p.now.Before(status.ExpiresAt.Time) {
		return blocked(v1alpha1.ReasonExpired, "The credential expired at %s, and cannot be renewed. %v", status.ExpiresAt.UTC().Format(time.RFC3339), fault)
	}
	usable := p.reviewed && p.tenure != predecessor && p.matchesRequest() && p.holdsLiveToken()
	if usable && fault.reason != v1alpha1.ReasonInvalidSpec {
		return nil
	}
	return fault
}

func (p *credentialPass) setAlarm(status *v1alpha1.SDCredentialStatus, fault *obstacle) {
	alarm := p.wakeAt
	for _, t := range []*metav1.Time{status.RenewalTime, status.ExpiresAt} {
		if t != nil && (fault == nil || t.After(p.now)) && (alarm.IsZero() || t.Time.Before(alarm)) {
			alarm = t.Time
		}
	}
	p.credentialQueue.At(p.owner.NamespacedName, alarm)
}
