package controllers

import (
	"context"
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuerkey"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// secretRef returns an empty Secret with the name and version that the facts were read from.
func secretRef(f *issuer.Facts) *corev1.Secret {
	return &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: f.Name.Namespace, Name: f.Secret.Name, ResourceVersion: f.Secret.Version}}
}

// secretHeld returns why the Secret cannot be written yet, so that nothing is reserved or
// signed in vain.
func (r *credentialReconciler) secretHeld(f *issuer.Facts) error {
	if err := r.client.Held(secretRef(f)); err != nil {
		return fmt.Errorf("writing Secret %s: %w", f.Secret.Name, err)
	}
	return nil
}

var errSecretChanged = errors.New("the Secret changed meanwhile")

// wholeSecret returns the Secret that the facts were read from, with the data that the
// cache lacks.
func (r *credentialReconciler) wholeSecret(ctx context.Context, f *issuer.Facts) (*corev1.Secret, error) {
	secret, err := find[corev1.Secret](ctx, r.live, nameIn(f.Name.Namespace, f.Secret.Name))
	if err == nil && (secret == nil || secret.ResourceVersion != f.Secret.Version) {
		r.doubtSecret(f.Name)
		return nil, errSecretChanged
	}
	return secret, err
}

// storeSecret replaces the operator's entries, and keeps those that others have added. It returns
// what the API server made of that.
func (r *credentialReconciler) storeSecret(ctx context.Context, f *issuer.Facts, data map[string][]byte, signedReceipt string) (_ *corev1.Secret, err error) {
	secret := secretRef(f)
	if f.Secret.Ownership != issuer.Missing {
		if secret, err = r.wholeSecret(ctx, f); err != nil {
			return nil, err
		}
	}
	replaced := issuance.OwnEntries(secret.Data)
	for name, value := range secret.Data {
		_, wasOurs := replaced[name]
		if _, ours := data[name]; !ours && !wasOurs {
			data[name] = value
		}
	}
	r.addServices(ctx, data, f.Credential)
	secret = issuer.WithMetadata(secret, f.Credential)
	secret.Data, secret.Annotations[receipt.Annotation] = data, signedReceipt
	if f.Secret.Ownership == issuer.Missing {
		return secret, r.wroteSecret(f, secret, r.client.Create(ctx, secret))
	}
	return secret, r.wroteSecret(f, secret, r.client.Update(ctx, secret))
}

// updateMetadata puts the metadata right, and leaves the data as it is.
func (r *credentialReconciler) updateMetadata(ctx context.Context, f *issuer.Facts) error {
	if !f.Secret.MetadataOutdated {
		return nil
	}
	stored, err := r.freshSecret(ctx, f.Credential)
	if err != nil {
		return err
	}
	if stored == nil || stored.ResourceVersion != f.Secret.Version {
		return errSecretChanged
	}
	patch := client.MergeFromWithOptions(stored, client.MergeFromWithOptimisticLock{})
	data, err := patch.Data(issuer.WithMetadata(stored, f.Credential))
	if err != nil {
		return err
	}
	secret := secretRef(f) // the answer fills it in
	return r.wroteSecret(f, secret, r.client.Patch(ctx, secret, client.RawPatch(patch.Type(), data)))
}

func (r *credentialReconciler) wroteSecret(f *issuer.Facts, secret *corev1.Secret, err error) error {
	if err != nil {
		r.doubtSecret(f.Name)
		return fmt.Errorf("writing Secret %s: %w", f.Secret.Name, err)
	}
	r.sawSecret(f.Name, secret)
	return nil
}

// removeSecret deletes the Secret that an earlier spec.secretName named.
func (r *credentialReconciler) removeSecret(ctx context.Context, f *issuer.Facts, name string) error {
	former, err := find[corev1.Secret](ctx, r.live, nameIn(f.Name.Namespace, name))
	if err == nil && issuer.OwnershipOf(former, f.Credential) == issuer.Owned {
		err = client.IgnoreNotFound(r.client.Delete(ctx, former, client.Preconditions{UID: &former.UID}))
	}
	return err
}

// errStoreBusy says that the credential is woken when it has a place at its key store.
var errStoreBusy = errors.New("the key store is busy")

// sign signs what is desired and stores it, in one write. judge is the key whose grants
// allowed it.
func (r *credentialReconciler) sign(ctx context.Context, f *issuer.Facts, judge *issuerkey.State, step issuer.Sign) error {
	if err := r.secretHeld(f); err != nil {
		return err
	}
	if name := f.Name; judge.Store != "" && !r.gates.Enter(judge.Store, name, func() { r.credentialQueue.Soon(name) }) {
		return errStoreBusy
	}
	key, _, err := r.signerFor(f.Name, f.Key.Name, judge, f.Desired.Request.Duration)
	if err != nil {
		return err
	}
	data, err := entriesFor(f, key, step)
	if err != nil {
		return r.signingFault(f.Name, f.Key.Name, err)
	}
	note := f.Receipt(step, key.Signer.ID, receipt.DigestOf(data))
	signedNote, err := note.Sign(key.Signer)
	if err != nil {
		return r.signingFault(f.Name, f.Key.Name, err)
	}
	r.gates.Leave(f.Name)

	stored, err := r.storeSecret(ctx, f, data, signedNote)
	if err != nil {
		if refused := apierrors.IsForbidden(err) || apierrors.IsInvalid(err) || needsNewLook(err); step.Reservation != nil && !refused {
			r.ledger.Sent(step.Reservation)
		}
		return err
	}
	r.remembered.update(f.Name, func(c *credentialRecord) { c.Pace = issuer.Pace{Repairs: step.Repairs, PodsAccountedFor: true} })
	if !f.ForPods() {
		r.issued.WithLabelValues(f.Name.Namespace).Inc()
	}
	log.FromContext(ctx).Info("Issued", "revision", note.Revision, "cause", string(step.Cause))

	// The entries are in use even if admission has taken the receipt off the Secret.
	err = r.admit(ctx, note)
	secret, readErr := r.describeSecret(ctx, stored, f.Credential)
	f.Secret, f.Pace = secret, r.readPace(f)
	return errors.Join(err, readErr)
}

// entriesFor returns what a step puts in the Secret.
func entriesFor(f *issuer.Facts, key *issuerkey.State, step issuer.Sign) (map[string][]byte, error) {
	if f.ForPods() {
		return f.PodEntries(), f.Desired.Request.TryForPod(key.Signer, key.Published, step.At)
	}
	var statuses []sdjwt.StatusReference
	if step.Reservation != nil {
		statuses = step.Reservation.References()
	}
	return f.Desired.Request.Sign(key.Signer, key.Published, step.At, statuses)
}
