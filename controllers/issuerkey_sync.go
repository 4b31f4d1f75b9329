package controllers

import (
	"context"
	"errors"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
)

// syncKey returns the issuer that key now is, or nil if that stays as it was. The issuer
// may sign a token of the duration longest, if its mayLast says so.
func (r *keyReconciler) syncKey(ctx context.Context, key *v1alpha1.IssuerKey, longest time.Duration) (*keyState, error) {
	name := client.ObjectKeyFromObject(key)
	f, err := r.readKeyFacts(ctx, key)
	if err != nil || errors.Is(f.source.storeErr, keystore.ErrPending) { // a store's answer brings another look
		return nil, err
	}
	opened := f.openRing()
	signer := r.signerOf(f, opened.ring)
	if signer.pending {
		return nil, nil
	}

	o := keyOutcome{keyFacts: f, opened: opened, wanted: f.wanted(opened, signer, longest)}
	if opened.ring != nil {
		o.ring, o.encoded, o.unstored = r.advance(ctx, f, opened, o.wanted)
	}
	// The ring's steps may call for a new look at the active key. Until that is in, the last one holds.
	if o.signer = r.signerOf(f, o.ring); o.signer.pending && o.signer.query.Thumbprint == signer.query.Thumbprint {
		signer.query = o.signer.query
		o.signer = signer
	}
	r.stores.Keep(name, f.source.query, o.signer.query)
	r.keyQueue.At(name, o.wakeAt())

	after := o.state()
	stored, err := r.publish(ctx, &o, after)
	if err != nil {
		return o.limitTo(*after, stored, err), err
	}
	if errors.Is(o.unstored, errImmutable) {
		return after, nil
	}
	return after, o.unstored
}

// advance takes the ring's due steps, and stores it before any is relied on. If that fails,
// it returns the error with the ring as it was, or with none if it was new.
func (r *keyReconciler) advance(ctx context.Context, f *keyFacts, opened openedRing, wanted keyring.Wanted) (_ *keyring.Ring, encoded []byte, _ error) {
	ring := opened.ring
	before, err := ring.Encode()
	if err != nil {
		return nil, nil, err
	}
	changes, err := ring.Advance(wanted, f.now)
	if err == nil {
		encoded, err = ring.Encode()
	}
	if err == nil {
		err = r.storeRing(ctx, f, encoded, opened.fresh)
	}
	if err == nil {
		for _, change := range changes {
			r.tell(f.key, change.Reason, change.KeyID)
		}
		return ring, encoded, nil
	}
	ring, damage := keyring.Decode(before)
	if damage != nil || opened.fresh {
		return nil, nil, err
	}
	ring.Uphold(wanted, f.now)
	return ring, before, err
}

// tell records a step in the life of a key.
func (r *keyReconciler) tell(key *v1alpha1.IssuerKey, reason, id string) {
	r.events.Eventf(key, nil, corev1.EventTypeNormal, reason, reason, "key %s", id)
}
