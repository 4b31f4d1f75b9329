package controllers

import (
	"errors"
	"maps"
	"time"

	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/sets"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuerkey"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
)

var (
	// errKeyChanged ends a pass whose grants or settings are out of date.
	errKeyChanged = errors.New("the IssuerKey changed meanwhile")
	// errKeyBusy says that the credential is woken when the key's reconciler has had its turn.
	errKeyBusy = errors.New("the IssuerKey has yet to store this duration in its Secret")
)

// key returns nil for an IssuerKey that is absent, another install's, or not reconciled yet.
func (o *operator) key(name types.NamespacedName) *issuerkey.State { return o.keys.get(name).state }

// signerFor returns a key that is still as judge describes it, and the time at which it may sign a
// token of this duration. It never waits: if the ring must first learn how long to keep the key,
// it asks the key's reconciler for that.
func (o *operator) signerFor(credential, name types.NamespacedName, judge *issuerkey.State, duration time.Duration) (state *issuerkey.State, now time.Time, err error) {
	o.keys.ifPresent(name, func(k *keyRecord) {
		state, now, err = k.state, o.Now(), notReady(name, k.state)
		switch {
		case err != nil:
		case state.UID != judge.UID || state.Generation != judge.Generation:
			err = errKeyChanged
		case duration <= state.MayLast:
			k.noteExpiry(state.Signer.ID, now.Add(duration))
		default:
			if duration > k.longest {
				k.longest = duration
				o.keyQueue.Soon(name)
			}
			if k.waiting == nil {
				k.waiting = sets.New[types.NamespacedName]()
			}
			k.waiting.Insert(credential)
			err = errKeyBusy
			if k.failure != nil && duration <= k.failedFor {
				err = k.failure
			}
		}
	})
	if state == nil {
		err = notReady(name, nil)
	}
	return state, now, err
}

func (k *keyRecord) noteExpiry(id string, expiry time.Time) {
	if k.expiries == nil {
		k.expiries = map[string]time.Time{}
	}
	if expiry.After(k.expiries[id]) {
		k.expiries[id] = expiry
	}
}

// answerWaiting ends a reconcile that was asked for the duration longest, and has ended with err.
func (o *operator) answerWaiting(name types.NamespacedName, longest time.Duration, err error) {
	var waiting sets.Set[types.NamespacedName]
	o.keys.ifPresent(name, func(k *keyRecord) {
		if k.state != nil && k.state.MayLast >= k.longest {
			k.longest = 0
		}
		waiting, k.waiting, k.failedFor, k.failure = k.waiting, nil, longest, err
		maps.DeleteFunc(k.expiries, func(_ string, expiry time.Time) bool { return expiry.Before(o.Now()) })
	})
	for credential := range waiting {
		o.resume(credential)
	}
}

// notReady returns the fault of the credentials of a key that cannot sign, or nil.
func notReady(name types.NamespacedName, state *issuerkey.State) error {
	switch {
	case state == nil:
		return issuer.Faultf(v1alpha1.ReasonIssuerNotReady, "IssuerKey %s does not exist, or is in a namespace that is not watched or cannot be read; create it, or fix spec.issuerKeyRef", name)
	case state.Obstacle != nil:
		return keyNotReady(name, state.Obstacle.Reason)
	}
	return nil
}

func keyNotReady(name types.NamespacedName, reason string) error {
	return issuer.Faultf(v1alpha1.ReasonIssuerNotReady, "IssuerKey %s is not ready (%s); its status says why", name, reason)
}

// signingFault words a key store's failure for a tenant, who may not be meant to know the store.
// The store may be well again before its IssuerKey has noticed, so no event need follow.
func (o *operator) signingFault(credential, key types.NamespacedName, err error) error {
	switch request := (reconcile.Request{NamespacedName: credential}); {
	case errors.Is(err, keystore.ErrTooLong):
		o.credentialQueue.AddAfter(request, time.Minute)
		return issuer.Faultf(v1alpha1.ReasonInvalidSpec, "spec.claims: %v", err)
	case errors.Is(err, keystore.ErrUnavailable):
		o.credentialQueue.AddAfter(request, pollInterval)
		return keyNotReady(key, v1alpha1.ReasonKeyStoreUnavailable)
	}
	return issuer.AsFault(err)
}
