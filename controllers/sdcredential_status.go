package controllers

import (
	"cmp"
	"context"
	"fmt"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
)

// writeStatus stores a report unless it is there already, and tells of what is new in it.
func (r *credentialReconciler) writeStatus(ctx context.Context, credential *v1alpha1.SDCredential, told *issuer.Report) error {
	status, fault, now := &told.Status, told.NotRenewable, r.Now()
	good := metav1.Condition{Type: v1alpha1.ConditionReady, Reason: v1alpha1.ReasonIssued, ObservedGeneration: credential.Generation}
	readyNews := report(&status.Conditions, good, told.NotReady, now)
	good.Type = v1alpha1.ConditionRenewable
	news := cmp.Or(readyNews, report(&status.Conditions, good, fault, now))

	overdue := status.RenewalTime != nil && !now.Before(status.RenewalTime.Time)
	intended := fault == nil || fault.Reason == string(credential.Spec.State) || credential.DeletionTimestamp != nil
	if !intended && status.Revision > 0 && (news != nil || overdue) {
		r.failures.WithLabelValues(credential.Namespace, fault.Reason).Inc()
	}
	if equality.Semantic.DeepEqual(status, &credential.Status) {
		return nil
	}
	if news != nil && news.Reason == v1alpha1.ReasonContested {
		r.contested.WithLabelValues("Secret").Inc()
	}
	updated := credential.DeepCopy()
	updated.Status = *status
	if err := r.client.Status().Update(ctx, updated); apierrors.IsConflict(err) || apierrors.IsNotFound(err) {
		return nil // the change that came first brings another pass
	} else if err != nil {
		return fmt.Errorf("writing the status: %w", err)
	}
	r.written.sawCredential(updated)
	if key := credential.Spec.IssuerKeyRef.From(credential.Namespace); !r.watches(key.Namespace) {
		r.toldUnwatched.Store(client.ObjectKeyFromObject(credential), credential.Generation)
	}
	r.warn(updated, news)
	return nil
}
