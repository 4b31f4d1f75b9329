package controllers

import (
	"context"
	"errors"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func (r *credentialReconciler) reserve(f *issuer.Facts, step issuer.Reserve) error {
	if err := r.secretHeld(f); err != nil {
		return err
	}
	return asQuota(r.ledger.Reserve(step.Order, step.Spare))
}

func asQuota(err error) error {
	if full, ok := errors.AsType[*ledger.CapError](err); ok {
		return issuer.Faultf(v1alpha1.ReasonQuotaExceeded, "%v; wait for some to expire, or use smaller batches and shorter durations", full)
	}
	return err
}

// sign signs the wish and stores it, in one write. judge is the issuer whose grants
// allowed it.
func (r *credentialReconciler) sign(ctx context.Context, f *issuer.Facts, judge *keyState, step issuer.Sign) error {
	if err := r.secretHeld(f); err != nil {
		return err
	}
	key, _, err := r.keys.signerFor(ctx, f.Key.Name, f.Wish.Request.Duration)
	if err != nil {
		return err
	}
	if key.uid != judge.uid || key.generation != judge.generation {
		return errKeyChanged
	}
	data, err := entriesFor(f, key, step)
	if err != nil {
		return r.signingFault(f.Name, f.Key.Name, err)
	}
	note := f.Receipt(step, key.signer.ID, receipt.DigestOf(data))
	signedNote, err := note.Sign(key.signer)
	if err != nil {
		return r.signingFault(f.Name, f.Key.Name, err)
	}
	r.gates.Leave(f.Name)

	stored, err := r.storeSecret(ctx, f, data, signedNote)
	if err != nil {
		if refused := apierrors.IsForbidden(err) || apierrors.IsInvalid(err) || needsNewLook(err); step.Spare != nil && !refused {
			r.ledger.Sent(step.Spare)
		}
		return err
	}
	r.pacer.done(f.Name)
	if step.Repairs.Count > 0 {
		r.repairs.Store(f.Name, step.Repairs)
	}
	if !f.ForPods() {
		r.issued.WithLabelValues(f.Name.Namespace).Inc()
	}
	log.FromContext(ctx).Info("Issued", "revision", note.Revision, "cause", string(step.Cause))

	// The entries are in use even if admission has taken the receipt off the Secret.
	err = r.ledger.Admit(ctx, f.Key.Name, note.Holder(), note.Entries)
	secret, readErr := r.describeSecret(ctx, stored, f.Credential)
	f.Secret, f.Pace = secret, r.readPace(f)
	return errors.Join(err, readErr)
}

// signingFault words a key store's failure for a tenant, who may not be meant to know the store.
func (o *operator) signingFault(credential, key types.NamespacedName, err error) error {
	switch {
	case errors.Is(err, keystore.ErrTooLong):
		return issuer.Faultf(v1alpha1.ReasonInvalidSpec, "spec.claims: %v", err)
	case errors.Is(err, keystore.ErrUnavailable):
		// The store may be back before its IssuerKey has noticed, and then nothing else wakes this object.
		o.credentialQueue.AddAfter(reconcile.Request{NamespacedName: credential}, pollInterval)
		return keyNotReady(key, v1alpha1.ReasonKeyStoreUnavailable)
	}
	return asFault(err)
}

// entriesFor returns what a step puts in the Secret.
func entriesFor(f *issuer.Facts, key *keyState, step issuer.Sign) (map[string][]byte, error) {
	if f.ForPods() {
		return f.PodEntries(), nil
	}
	var statuses []sdjwt.StatusReference
	if step.Spare != nil {
		statuses = step.Spare.References()
	}
	return f.Wish.Request.Sign(key.signer, key.published, step.At, statuses)
}
