package controllers

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
)

// A keyReconciler keeps each IssuerKey's ring. It reads past the cache: keys change
// seldom, and a stale read could lose one.
type keyReconciler struct {
	*operator
	stores *keystore.Watcher
	locks  [256]sync.Mutex
}

var lockSeed = maphash.MakeSeed()

// lock keeps a key from retiring between the choice of a signer and of a token's
// time.
func (r *keyReconciler) lock(name types.NamespacedName) (unlock func()) {
	mu := &r.locks[maphash.Comparable(lockSeed, name)%uint64(len(r.locks))]
	mu.Lock()
	return mu.Unlock
}

func (r *keyReconciler) setup(mgr manager.Manager) error {
	options := r.KeyStores
	options.Changed = r.keyQueue.Soon
	r.stores = keystore.NewWatcher(options)
	if err := errors.Join(mgr.Add(r.stores), r.Metrics.Register(r.stores)); err != nil {
		return err
	}
	return builder.ControllerManagedBy(mgr).
		For(&v1alpha1.IssuerKey{}).
		Watches(&corev1.Secret{}, handler.EnqueueRequestsFromMapFunc(r.keysOfSecret)).
		WithOptions(onQueue(r.keyQueue, 12)).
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
	defer r.lock(request.NamespacedName)()
	if err := r.sync(ctx, request.NamespacedName, 0); err != nil {
		return retry(err)
	}
	if i := r.issuers.get(request.NamespacedName); i != nil && i.obstacle != nil && i.obstacle.Reason == v1alpha1.ReasonSecretConflict {
		return reconcile.Result{RequeueAfter: pollInterval}, nil
	}
	return reconcile.Result{}, nil
}

// signerFor returns the issuer, and the time at which it may sign a token of this
// duration. Its ring then knows how long to keep the key.
func (r *keyReconciler) signerFor(ctx context.Context, name types.NamespacedName, duration time.Duration) (*keyState, time.Time, error) {
	defer r.lock(name)()
	i := r.issuers.get(name)
	if i != nil && i.obstacle == nil && i.mayLast < duration {
		err := r.sync(ctx, name, duration)
		if err != nil { // the status may have recorded the duration, although the ring could not
			r.keyQueue.Soon(name)
		}
		if i = r.issuers.get(name); i != nil && i.obstacle == nil && i.mayLast < duration {
			return nil, time.Time{}, cmp.Or(err, errKeyChanged)
		}
	}
	return i, r.Now(), notReady(name, i)
}

// notReady returns an obstacle for the credentials of an issuer that cannot sign.
func notReady(name types.NamespacedName, i *keyState) error {
	switch {
	case i == nil:
		return issuer.Faultf(v1alpha1.ReasonIssuerNotReady, "IssuerKey %s does not exist, or is in a namespace that is not watched or cannot be read; create it, or fix spec.issuerKeyRef", name)
	case i.obstacle != nil:
		return keyNotReady(name, i.obstacle.Reason)
	}
	return nil
}

func keyNotReady(name types.NamespacedName, reason string) error {
	return issuer.Faultf(v1alpha1.ReasonIssuerNotReady, "IssuerKey %s is not ready (%s); its status says why", name, reason)
}

// sync brings the ring and the status up to date, and tells dependants.
func (r *keyReconciler) sync(ctx context.Context, name types.NamespacedName, longest time.Duration) error {
	key, err := find[v1alpha1.IssuerKey](ctx, r.live, name)
	if err != nil {
		return err
	}
	ours, err := r.claim(ctx, name, key)
	if !ours {
		if r.issuers.get(name) == nil {
			r.stores.Keep(name)
		}
		return err
	}
	before := r.issuers.get(name)
	var after *keyState
	if key == nil {
		r.keyQueue.At(name, time.Time{})
		r.stores.Keep(name)
	} else if after, err = r.syncKey(ctx, key, longest); after == nil {
		return err
	}
	r.issuers.set(name, after)
	if after == nil || after.summary() != before.summary() {
		r.ledger.Wake(name)
		r.wake(ctx, r.credentialQueue.Later, using(usesKey, name))
	}
	return err
}
