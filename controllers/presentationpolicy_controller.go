package controllers

import (
	"context"
	"fmt"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
)

const (
	policyKeysIndex = "spec.issuers.issuerKeyRef"
	// maxPolicyMessage keeps a fault that quotes a long field within a condition.
	maxPolicyMessage = 2000
)

// policyReconciler tells people whether a policy is in force. The verifier compiles
// policies by itself, and does not read this status.
type policyReconciler struct {
	client client.Client
	now    func() time.Time
}

func setupPresentationPolicies(mgr manager.Manager, now func() time.Time) error {
	r := &policyReconciler{mgr.GetClient(), now}
	err := mgr.GetFieldIndexer().IndexField(context.Background(), &v1alpha1.PresentationPolicy{}, policyKeysIndex, func(object client.Object) (keys []string) {
		for _, issuer := range object.(*v1alpha1.PresentationPolicy).Spec.Issuers {
			if issuer.IssuerKeyRef != nil {
				keys = append(keys, issuer.IssuerKeyRef.From(object.GetNamespace()).String())
			}
		}
		return keys
	})
	if err != nil {
		return err
	}
	return builder.ControllerManagedBy(mgr).Named("presentationpolicy").
		For(&v1alpha1.PresentationPolicy{}).
		Watches(&v1alpha1.IssuerKey{}, handler.EnqueueRequestsFromMapFunc(r.policiesOf)).
		Complete(r)
}

func (r *policyReconciler) policiesOf(ctx context.Context, key client.Object) (requests []reconcile.Request) {
	var policies v1alpha1.PresentationPolicyList
	if err := r.client.List(ctx, &policies, client.MatchingFields{policyKeysIndex: client.ObjectKeyFromObject(key).String()}); err != nil {
		log.FromContext(ctx).Error(err, "listing the policies of an IssuerKey")
	}
	for i := range policies.Items {
		requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(&policies.Items[i])})
	}
	return requests
}

func (r *policyReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	object := &v1alpha1.PresentationPolicy{}
	if err := r.client.Get(ctx, request.NamespacedName, object); err != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	ready := metav1.Condition{
		Type: v1alpha1.ConditionReady, Status: metav1.ConditionTrue, Reason: v1alpha1.ReasonCompiled, Message: "The policy is in force",
		ObservedGeneration: object.Generation, LastTransitionTime: metav1.NewTime(r.now()),
	}
	if reason, err := r.fault(ctx, object); err != nil {
		ready.Status, ready.Reason, ready.Message = metav1.ConditionFalse, reason, fmt.Sprintf("%.*s", maxPolicyMessage, err)
	}
	if !meta.SetStatusCondition(&object.Status.Conditions, ready) && object.Status.ObservedGeneration == object.Generation {
		return reconcile.Result{}, nil
	}
	object.Status.ObservedGeneration = object.Generation
	err := r.client.Status().Update(ctx, object)
	if apierrors.IsConflict(err) { // the newer version is on its way here
		return reconcile.Result{}, nil
	}
	return reconcile.Result{}, client.IgnoreNotFound(err)
}

func (r *policyReconciler) fault(ctx context.Context, object *v1alpha1.PresentationPolicy) (reason string, _ error) {
	if err := policy.Check(object); err != nil {
		return v1alpha1.ReasonInvalidSpec, fmt.Errorf("%w; until it is mended the policy lets no one in", err)
	}
	for i, issuer := range object.Spec.Issuers {
		if issuer.IssuerKeyRef == nil {
			continue
		}
		name, key := issuer.IssuerKeyRef.From(object.Namespace), &v1alpha1.IssuerKey{}
		err := r.client.Get(ctx, name, key)
		if err == nil {
			_, err = trust.PublishedKeys(key)
		}
		if err != nil {
			return v1alpha1.ReasonIssuerNotReady, fmt.Errorf("spec.issuers[%d] admits no one until the IssuerKey %s is ready: %w", i, name, err)
		}
	}
	return "", nil
}
