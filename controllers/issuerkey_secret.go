package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
)

const (
	// ringEntry holds the ring in its Secret.
	ringEntry = "keyring.json"
	// annotationIssuerKey says whose ring a Secret holds. It goes by name, so that
	// the Secret outlives its IssuerKey and comes back to a restored one.
	annotationIssuerKey = "sdjwt.dev/issuer-key"
	// calmPeriod is how long a reverted Secret must be left alone before a rotation goes on.
	calmPeriod = 30 * time.Second
)

// An openedRing is the ring to go on from, or why there is none.
type openedRing struct {
	ring  *keyring.Ring
	fault *issuer.Fault
	// fresh says that the ring is new, and displaces whatever the Secret holds.
	fresh bool
	// forgetful says that nothing tells how long the active key's tokens last.
	forgetful  bool
	revertedAt time.Time
}

func (o openedRing) contested(now time.Time) bool { return now.Sub(o.revertedAt).Abs() < calmPeriod }

// openRing returns the stored ring, the remembered one if the Secret has gone back to an
// earlier state, or a new one where one may be started.
func (f *keyFacts) openRing() openedRing {
	if f.secret == nil {
		return f.startRing("is missing")
	}
	signing, _ := f.signing()
	ring, damage := keyring.Decode(f.secret.Data[ringEntry])
	opened := openedRing{ring: ring, revertedAt: f.memory.revertedAt, forgetful: signing == "" && isImmutable(f.secret)}
	if damage == nil && f.memory.secretName == f.secret.Name {
		if remembered, err := keyring.Decode(f.memory.ring); err == nil && ring.Precedes(remembered) {
			opened.ring, opened.revertedAt = remembered, f.now
		}
	}
	holdsOurKey := damage == nil && signing != "" && opened.ring.Knows(signing)
	switch fault := f.checkMarks(holdsOurKey); {
	case fault != nil:
		return openedRing{fault: fault}
	case damage != nil:
		return f.startRing(fmt.Sprintf("is damaged (%v)", damage))
	case signing != "" && !holdsOurKey:
		return f.startRing(fmt.Sprintf("was reverted or replaced, and lacks the key %s that has signed until now", signing))
	}
	if fault := f.checkPurpose(opened.ring); fault != nil {
		return openedRing{fault: fault}
	}
	return opened
}

func isImmutable(secret *corev1.Secret) bool {
	return secret != nil && secret.Immutable != nil && *secret.Immutable
}

// checkMarks refuses a Secret that is not marked as this IssuerKey's. One that holds the
// key which signs needs no marks, and gets them back.
func (f *keyFacts) checkMarks(holdsOurKey bool) *issuer.Fault {
	name, owner := ringSecretOf(f.key), f.secret.Annotations[annotationIssuerKey]
	switch {
	case holdsOurKey && (owner == "" || owner == f.key.Name):
		return nil
	case owner == "" && hadKey(f.key) && f.secret.Data[ringEntry] != nil:
		return issuer.Faultf(v1alpha1.ReasonKeyLost, "Secret %s lacks its annotation; run: kubectl annotate secret %s --namespace %s %s=%s",
			name.Name, name.Name, name.Namespace, annotationIssuerKey, f.key.Name)
	case owner != f.key.Name:
		return issuer.Faultf(v1alpha1.ReasonSecretConflict, "Secret %s is not this IssuerKey's, so it is left alone; set another spec.secretName, or use spec.import", name.Name)
	case f.secret.Labels[v1alpha1.LabelUse] != v1alpha1.UseSigningKey:
		return issuer.Faultf(v1alpha1.ReasonKeyLost, "Secret %s lacks its label; run: %s --overwrite", name.Name, labelHint("secret", name, v1alpha1.UseSigningKey))
	}
	return nil
}

func (f *keyFacts) forPods() bool { return f.spec.settings.Holders == v1alpha1.HoldersPods }

// checkPurpose refuses the keys of an earlier IssuerKey that signed something else.
func (f *keyFacts) checkPurpose(ring *keyring.Ring) *issuer.Fault {
	switch {
	case ring.Format != f.spec.settings.Format:
		return issuer.Faultf(v1alpha1.ReasonSecretConflict,
			"Secret %s holds keys for the format %s, and a key signs one format; set another spec.secretName", f.secret.Name, ring.Format)
	case ring.ForPods != f.forPods():
		return issuer.Faultf(v1alpha1.ReasonSecretConflict,
			"Secret %s holds keys that are not for %s, and a key signs for one kind of holders; set another spec.secretName", f.secret.Name, f.spec.settings.Holders)
	}
	return nil
}

// startRing returns a new ring for a new IssuerKey. A lost ring is replaced on a new
// request, or when its active key comes from outside and the status still lists the others.
func (f *keyFacts) startRing(loss string) openedRing {
	signing, _ := f.signing()
	isNew := f.secret == nil && signing == "" && !hadKey(f.key)
	recovered := f.secret == nil && f.source.key != nil && f.source.key.ID == signing
	if !isNew && !recovered && !f.asksForRotation() {
		return openedRing{fault: issuer.Faultf(v1alpha1.ReasonKeyLost,
			"Secret %s %s. Restore it from a backup, or ask for a rotation: %s", ringSecretOf(f.key).Name, loss, rotateHint(f.key))}
	}
	if f.imports() && (f.source.key == nil || keyring.Names(f.toWithdraw(), f.source.key.ID)) {
		return openedRing{fault: cmp.Or(f.source.fault, f.withdrawnSource())}
	}
	ring := keyring.New(f.spec.settings.Format, f.spec.defaultIssuer)
	if f.key.Spec.Issuer == "" { // the status shows the default that the lost ring had
		ring.Issuer = cmp.Or(f.key.Status.Issuer, ring.Issuer)
	}
	ring.ForPods, ring.Withdrawn = f.forPods(), slices.Clone(f.key.Status.WithdrawnKeys)
	return openedRing{ring: ring, fresh: true, forgetful: recovered}
}

// errImmutable is no error to retry: the Secret has to be replaced, and that is an event.
var errImmutable = errors.New("is immutable")

// secretWith returns the Secret as it should be. An immutable one only gets its marks.
func (f *keyFacts) secretWith(ring []byte, fresh bool) *corev1.Secret {
	name := ringSecretOf(f.key)
	secret := cmp.Or(f.secret.DeepCopy(), &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: name.Namespace, Name: name.Name}})
	metav1.SetMetaDataLabel(&secret.ObjectMeta, v1alpha1.LabelUse, v1alpha1.UseSigningKey)
	metav1.SetMetaDataAnnotation(&secret.ObjectMeta, annotationIssuerKey, f.key.Name)
	if isImmutable(secret) || keyring.Same(secret.Data[ringEntry], ring) {
		return secret
	}
	if secret.Data == nil {
		secret.Data = map[string][]byte{}
	}
	if old := secret.Data[ringEntry]; fresh && len(old) > 0 { // it may be the only copy of a key
		secret.Data[fmt.Sprintf("damaged-%d.json", f.now.Unix())] = old
	}
	secret.Data[ringEntry] = ring
	return secret
}

// storeRing returns nil only if the Secret now holds this ring. Marks that cannot be set
// wait for the next look, since nothing depends on them meanwhile.
func (r *keyReconciler) storeRing(ctx context.Context, f *keyFacts, ring []byte, fresh bool) (err error) {
	secret := f.secretWith(ring, fresh)
	if f.secret == nil {
		err = r.client.Create(ctx, secret)
	} else if !equality.Semantic.DeepEqual(secret, f.secret) {
		err = r.client.Update(ctx, secret)
	}
	switch {
	case err == nil && keyring.Same(secret.Data[ringEntry], ring), f.secret != nil && keyring.Same(f.secret.Data[ringEntry], ring):
		return nil
	case err != nil:
		return fmt.Errorf("writing Secret %s: %w", secret.Name, err)
	case isImmutable(f.secret):
		return errImmutable
	}
	return fmt.Errorf("writing Secret %s: an admission rule changes its entry %s; exempt it from that rule", secret.Name, ringEntry)
}
