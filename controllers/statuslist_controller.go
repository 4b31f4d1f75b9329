package controllers

import (
	"context"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
)

// A listReconciler gives the ledger its turn at each StatusList.
type listReconciler struct{ *operator }

func (r *listReconciler) setup(mgr manager.Manager) error {
	return builder.ControllerManagedBy(mgr).For(&v1alpha1.StatusList{}).WithOptions(onQueue(r.listQueue, 2)).Complete(r)
}

func (r *listReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	name := request.NamespacedName
	if err := r.ledger.Load(ctx); err != nil {
		return reconcile.Result{}, err
	}
	var cached v1alpha1.StatusList
	if err := r.client.Get(ctx, name, &cached); client.IgnoreNotFound(err) != nil {
		return reconcile.Result{}, err
	}
	if err := r.ledger.Refresh(ctx, name, cached.ResourceVersion); err != nil {
		return reconcile.Result{}, err
	}
	next, err := r.ledger.Maintain(ctx, name, func() error { return r.admitReceipts(ctx, name) })
	r.listQueue.At(name, next)
	return reconcile.Result{}, err
}

func (r *listReconciler) admitReceipts(ctx context.Context, list types.NamespacedName) error {
	var secrets corev1.SecretList
	if err := r.client.List(ctx, &secrets, using(usesList, list), client.UnsafeDisableDeepCopy); err != nil {
		return err
	}
	for i := range secrets.Items {
		if _, err := r.admit(ctx, &secrets.Items[i]); err != nil {
			return err
		}
	}
	return nil
}

// admit puts the entries of a Secret's receipt on record. It returns the receipt,
// or nil if the Secret has no genuine one. A tenant with an IssuerKey of its own can
// sign any receipt, so one counts only for the namespace that it is found in.
func (o *operator) admit(ctx context.Context, secret *corev1.Secret) (*receipt.Receipt, error) {
	genuine, _ := receipt.Open(secret.Annotations[receipt.Annotation], o.issuers.keysOf) // why not makes no difference
	if genuine == nil || genuine.Holder().Namespace != secret.Namespace {
		return nil, nil
	}
	return genuine, o.ledger.Admit(ctx, genuine.Key(), genuine.Holder(), genuine.Entries)
}
