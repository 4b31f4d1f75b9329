package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/brake"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuerkey"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A listReconciler gives the ledger its turn at each StatusList.
type listReconciler struct{ *operator }

func (r *listReconciler) setup(mgr manager.Manager) error {
	return builder.ControllerManagedBy(mgr).For(&v1alpha1.StatusList{}).WithOptions(onQueue(r.listQueue)).Complete(r)
}

func (r *listReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	name := request.NamespacedName
	if err := r.ledger.Load(ctx); err != nil {
		return reconcile.Result{}, err
	}
	outcome, err := r.ledger.Maintain(ctx, name, func() error { return r.admitReceipts(ctx, name) })
	if err != nil {
		return reconcile.Result{}, err
	}
	r.listQueue.At(name, outcome.Next)
	if outcome.Failure != nil {
		log.FromContext(ctx).Error(outcome.Failure, "A status list is behind", "retryAfter", outcome.Retry.String())
		r.warnOfList(ctx, outcome.Key, name, "", v1alpha1.ReasonWriteFailed, outcome.Failure.Error()+"; this is retried")
	}
	if outcome.Contested {
		r.contested.WithLabelValues("StatusList").Inc()
		r.warnOfList(ctx, outcome.Key, name, "", v1alpha1.ReasonContested, "StatusList "+name.Name+": "+brake.ErrContested.Error())
	}
	if outcome.Ungranted {
		r.warnOfUngranted(ctx, outcome.Key, name)
	}
	return reconcile.Result{RequeueAfter: outcome.Retry}, nil
}

func (r *listReconciler) warnOfUngranted(ctx context.Context, key, list types.NamespacedName) {
	count, since := r.ledger.Ungranted(key)
	if i := r.key(key); count > 0 && i != nil && i.Grants != nil {
		message := fmt.Sprintf("Tokens that no grant allows are suspended: %d. They are revoked from %s on, unless a grant allows them again",
			count, since.Add(i.Grants.Grace).UTC().Format(time.RFC3339))
		r.warnOfList(ctx, key, list, fmt.Sprint(count, "-", since.Unix()), v1alpha1.ReasonGrantWithdrawn, message)
	}
}

// warnOfList puts an event on a list's key. Events that differ only in their message are
// counted as one, so news needs an edition of its own.
func (r *listReconciler) warnOfList(ctx context.Context, key, list types.NamespacedName, edition, reason, message string) {
	if object, _ := find[v1alpha1.IssuerKey](ctx, r.client, key); object != nil { // without it there is no one to tell
		related := &corev1.ObjectReference{
			APIVersion: v1alpha1.GroupVersion.String(), Kind: "StatusList", Namespace: list.Namespace, Name: list.Name, FieldPath: edition,
		}
		r.events.Eventf(object, related, corev1.EventTypeWarning, reason, "Reconcile", "%.900s", message)
	}
}

// keyForLedger says what the lists of an IssuerKey may do.
func (o *operator) keyForLedger(name types.NamespacedName) ledger.Key {
	switch k := o.keys.get(name); {
	case k.state != nil:
		return ledger.Key{Management: ledger.Managed, UID: k.state.UID, Signer: k.state.Settings.Signer(k.state.Signer), Longest: k.state.LongestLeft}
	case k.elsewhere:
		return ledger.Key{Management: ledger.Foreign}
	}
	ended, end := context.WithCancel(context.Background())
	end() // so that the cache answers from what it holds, or fails, and never waits
	if key, err := find[v1alpha1.IssuerKey](ended, o.client, name); key == nil && err == nil {
		return ledger.Key{Management: ledger.Absent}
	}
	return ledger.Key{Management: ledger.Pending}
}

func (o *operator) seesAllReceipts(key types.NamespacedName) bool {
	i := o.key(key)
	return i != nil && len(i.Published) > 0 && i.Grants != nil && !i.MissesTenants && !slices.ContainsFunc(o.Namespaces, o.unreadable)
}

func (r *listReconciler) admitReceipts(ctx context.Context, list types.NamespacedName) error {
	var secrets corev1.SecretList
	if err := r.client.List(ctx, &secrets, using(usesList, list), client.UnsafeDisableDeepCopy); err != nil {
		return err
	}
	for i := range secrets.Items {
		if err := r.admit(ctx, r.receiptOf(&secrets.Items[i])); err != nil {
			return err
		}
	}
	return nil
}

// receiptOf returns nil if a Secret has no genuine receipt. A tenant with an IssuerKey of its own
// can sign any receipt, so one counts only for the namespace that it is found in.
func (o *operator) receiptOf(secret *corev1.Secret) *receipt.Receipt {
	genuine, _ := receipt.Open(secret.Annotations[receipt.Annotation], func(key types.NamespacedName) sdjwt.KeySet {
		return cmp.Or(o.key(key), new(issuerkey.State)).Published
	}) // why not makes no difference
	if genuine == nil || genuine.Holder().Namespace != secret.Namespace {
		return nil
	}
	return genuine
}

// admit puts the entries of a receipt on record. It may be nil.
func (o *operator) admit(ctx context.Context, genuine *receipt.Receipt) error {
	if genuine == nil {
		return nil
	}
	return o.ledger.Admit(ctx, genuine.Key(), genuine.Holder(), genuine.Entries)
}
