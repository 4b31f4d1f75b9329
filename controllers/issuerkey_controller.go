package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuerkey"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
)

// A keyReconciler keeps each IssuerKey's ring. It reads the facts, asks [issuerkey.Decide], and
// writes. It reads past the cache: keys change seldom, and a stale read could lose one.
type keyReconciler struct {
	*operator
	stores *keystore.Watcher
}

func (r *keyReconciler) setup(mgr manager.Manager) error {
	options := r.KeyStores
	options.Changed = r.keyQueue.Soon
	r.stores = keystore.NewWatcher(options)
	r.install.Ask = r.stores.Ask
	if err := errors.Join(mgr.Add(r.stores), r.Metrics.Register(r.stores)); err != nil {
		return err
	}
	return builder.ControllerManagedBy(mgr).
		For(&v1alpha1.IssuerKey{}).
		Watches(&corev1.Secret{}, handler.EnqueueRequestsFromMapFunc(r.keysOfSecret)).
		WithOptions(onQueue(r.keyQueue)).
		Complete(r)
}

func (r *keyReconciler) keysOfSecret(ctx context.Context, secret client.Object) (requests []reconcile.Request) {
	var keys v1alpha1.IssuerKeyList
	logUnlisted(ctx, r.client.List(ctx, &keys, using(usesSecret, client.ObjectKeyFromObject(secret))))
	for _, key := range keys.Items {
		requests = append(requests, reconcile.Request{NamespacedName: nameIn(key.Namespace, key.Name)})
	}
	return requests
}

func (r *keyReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	name := request.NamespacedName
	longest := r.keys.get(name).longest
	err := r.sync(ctx, name, longest)
	r.answerWaiting(name, longest, err)
	if err != nil {
		return retry(err)
	}
	if state := r.key(name); state != nil && state.Obstacle != nil && state.Obstacle.Reason == v1alpha1.ReasonSecretConflict {
		return reconcile.Result{RequeueAfter: pollInterval}, nil
	}
	return reconcile.Result{}, nil
}

// sync brings the ring and the status up to date, and tells dependants.
func (r *keyReconciler) sync(ctx context.Context, name types.NamespacedName, longest time.Duration) error {
	key, err := find[v1alpha1.IssuerKey](ctx, r.live, name)
	if err != nil {
		return err
	}
	if key == nil {
		r.forget(ctx, name)
		return nil
	}
	if ours, err := r.claim(ctx, name, key); !ours {
		return err
	}
	facts, err := r.readFacts(ctx, key, longest)
	if err != nil {
		return err
	}
	plan := issuerkey.Decide(facts)
	if plan == nil { // a store's answer brings another look
		return nil
	}

	outcome := plan.Conclude(r.writeSecret(ctx, plan))
	r.tell(key, outcome.Changes)
	r.stores.Keep(name, outcome.Queries()...)
	r.keyQueue.At(name, outcome.WakeAt())
	state := outcome.State
	stored, err := r.writeStatus(ctx, outcome)
	if err != nil {
		fault, _ := triage(err)
		state = outcome.BackedBy(stored, fault)
	}

	r.keys.update(name, func(k *keyRecord) { k.state = state })
	if state.Summary() != facts.Last.Summary() {
		r.wakeDependants(ctx, name)
	}
	return cmp.Or(err, outcome.Retry())
}

func (r *keyReconciler) forget(ctx context.Context, name types.NamespacedName) {
	r.keys.drop(name)
	r.keyQueue.At(name, time.Time{})
	r.stores.Keep(name)
	r.wakeDependants(ctx, name)
}

func (r *keyReconciler) wakeDependants(ctx context.Context, name types.NamespacedName) {
	r.ledger.Wake(name)
	r.wake(ctx, r.credentialQueue.Later, using(usesKey, name))
}

// claim reports whether this install manages an IssuerKey, and keeps its status.controller up to date.
func (r *keyReconciler) claim(ctx context.Context, name types.NamespacedName, key *v1alpha1.IssuerKey) (ours bool, _ error) {
	stored := key.Status.Controller
	wanted, askAgain := issuer.Claim(stored, r.Install, r.install.MissesTenants(key), r.Now())
	if wanted.Name != r.Install {
		r.standBack(ctx, name, key)
		r.keyQueue.At(name, askAgain)
	}
	if !equality.Semantic.DeepEqual(wanted, stored) {
		claimed := key.DeepCopy()
		claimed.Status.Controller = wanted
		switch err := r.client.Status().Update(ctx, claimed); {
		case err == nil:
			*key = *claimed
		case apierrors.IsConflict(err) || stored.Name != "" && stored.Name != r.Install:
			return false, fmt.Errorf("writing status.controller: %w", err)
		default: // no other install has the key, so it signs on
			log.FromContext(ctx).Error(err, "Writing status.controller failed")
		}
	}
	r.keys.update(name, func(k *keyRecord) { k.elsewhere = wanted.Name != r.Install })
	return wanted.Name == r.Install, nil
}

func (r *keyReconciler) standBack(ctx context.Context, name types.NamespacedName, key *v1alpha1.IssuerKey) {
	if r.keys.get(name).elsewhere {
		return
	}
	r.keys.update(name, func(k *keyRecord) { k.state, k.elsewhere = nil, true })
	r.stores.Keep(name)
	message := fmt.Sprintf("The install in %s stands back from this key, since another install of the operator, in %s, manages it. "+
		"Remove one of them, or give each its own --namespaces", r.Install, key.Status.Controller.Name)
	log.FromContext(ctx).Info(message)
	r.warn(key, &metav1.Condition{Reason: v1alpha1.ReasonManagedElsewhere, Message: message})
}

func (r *keyReconciler) readFacts(ctx context.Context, key *v1alpha1.IssuerKey, longest time.Duration) (f issuerkey.Facts, err error) {
	f = issuerkey.Facts{Install: &r.install, Key: key, Longest: longest, Now: r.Now()}
	r.keys.ifPresent(client.ObjectKeyFromObject(key), func(k *keyRecord) { f.Last, f.Expiries = k.state, maps.Clone(k.expiries) })
	if key.Spec.Import != nil {
		if f.Imported, err = find[corev1.Secret](ctx, r.live, nameIn(key.Namespace, key.Spec.Import.SecretName)); err != nil {
			return f, err
		}
	}
	f.Secret, err = find[corev1.Secret](ctx, r.live, issuerkey.SecretName(key))
	return f, err
}

func (r *keyReconciler) writeSecret(ctx context.Context, plan *issuerkey.Plan) error {
	switch {
	case plan.Write == nil:
		return nil
	case plan.Secret == nil:
		return r.client.Create(ctx, plan.Write)
	}
	return r.client.Update(ctx, plan.Write)
}

// writeStatus writes the marks and then the status, and returns the status that is stored.
// The status is written even if the marks are refused, since a withdrawal must not wait.
func (r *keyReconciler) writeStatus(ctx context.Context, o *issuerkey.Outcome) (*v1alpha1.IssuerKeyStatus, error) {
	var markErr error
	key, stored := o.Marked(), &o.Key.Status
	if !maps.Equal(key.Annotations, o.Key.Annotations) {
		if err := r.client.Patch(ctx, key, client.MergeFromWithOptions(o.Key, client.MergeFromWithOptimisticLock{})); err != nil {
			key, markErr = o.Key.DeepCopy(), fmt.Errorf("annotating the IssuerKey: %w", err)
		}
	}
	status, news, err := o.Status()
	if err != nil || equality.Semantic.DeepEqual(status, stored) {
		return stored, cmp.Or(err, markErr)
	}
	status.DeepCopyInto(&key.Status)
	if err := r.client.Status().Update(ctx, key); err != nil {
		return stored, fmt.Errorf("writing the IssuerKey's status: %w", err)
	}
	r.warn(key, news)
	gone, err := o.Unpublished(status, &key.Status)
	r.tell(key, gone)
	if err != nil {
		return &key.Status, fmt.Errorf("writing the IssuerKey's status: %w", err)
	}
	return &key.Status, markErr
}

// tell records steps in the lives of keys.
func (r *keyReconciler) tell(key *v1alpha1.IssuerKey, changes []keyring.Change) {
	for _, change := range changes {
		r.events.Eventf(key, nil, corev1.EventTypeNormal, change.Reason, change.Reason, "key %s", change.KeyID)
	}
}
