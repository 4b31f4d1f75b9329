package issuerkey

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
)

// reverts holds a rotation back until a Secret that was reverted has been left alone for a while.
var reverts = backoff.Policy{First: 30 * time.Second, Max: 30 * time.Second}

// An openedRing is the ring to go on from, or why there is none.
type openedRing struct {
	ring  *keyring.Ring
	fault *issuer.Fault
	// holders are those of the stored ring, if this IssuerKey has signed with that.
	holders v1alpha1.Holders
	// fresh says that the ring is new, and displaces whatever the Secret holds.
	fresh bool
	// forgetful says that nothing tells how long the active key's tokens last.
	forgetful bool
	reverts   backoff.Streak
}

func (o openedRing) contested(now time.Time) bool { return reverts.Wait(o.reverts, now) > 0 }

// openRing returns the stored ring, the remembered one if the Secret has gone back to an
// earlier state, or a new one where one may be started.
func (f *Facts) openRing() openedRing {
	if f.Secret == nil {
		return f.startRing("is missing")
	}
	signing, _ := f.signing()
	ring, damage := keyring.Decode(f.Secret.Data[keyring.Entry])
	opened := openedRing{ring: ring, reverts: f.memory.reverts, forgetful: signing == "" && isImmutable(f.Secret)}
	if damage == nil && f.memory.secretName == f.Secret.Name {
		if remembered, err := keyring.Decode(f.memory.ring); err == nil && ring.Precedes(remembered) {
			opened.ring, opened.reverts = remembered, reverts.Add(opened.reverts, f.Now)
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
	if holdsOurKey || opened.ring.Knows(f.Key.Annotations[v1alpha1.AnnotationHasKey]) {
		opened.holders = holdersOf(opened.ring)
	}
	if fault := f.checkPurpose(opened); fault != nil {
		return openedRing{fault: fault, holders: opened.holders}
	}
	return opened
}

func isImmutable(secret *corev1.Secret) bool {
	return secret != nil && secret.Immutable != nil && *secret.Immutable
}

// checkMarks refuses a Secret that is not marked as this IssuerKey's. One that holds the
// key which signs needs no marks, and gets them back.
func (f *Facts) checkMarks(holdsOurKey bool) *issuer.Fault {
	name, owner := SecretName(f.Key), f.Secret.Annotations[keyring.OwnerAnnotation]
	switch {
	case holdsOurKey && (owner == "" || owner == f.Key.Name):
		return nil
	case owner == "" && hadKey(f.Key) && f.Secret.Data[keyring.Entry] != nil:
		return issuer.Faultf(v1alpha1.ReasonKeyLost, "Secret %s lacks its annotation; run: kubectl annotate secret %s --namespace %s %s=%s",
			name.Name, name.Name, name.Namespace, keyring.OwnerAnnotation, f.Key.Name)
	case owner != f.Key.Name:
		return issuer.Faultf(v1alpha1.ReasonSecretConflict, "Secret %s is not this IssuerKey's, so it is left alone; set another spec.secretName, or use spec.import", name.Name)
	case f.Secret.Labels[v1alpha1.LabelUse] != v1alpha1.UseSigningKey:
		return issuer.Faultf(v1alpha1.ReasonKeyLost, "Secret %s lacks its label; run: %s --overwrite", name.Name, issuer.LabelHint("secret", name, v1alpha1.UseSigningKey))
	}
	return nil
}

func holdersOf(ring *keyring.Ring) v1alpha1.Holders {
	if ring.ForPods {
		return v1alpha1.HoldersPods
	}
	return v1alpha1.HoldersSecrets
}

// SecretName names the Secret of an IssuerKey's ring.
func SecretName(key *v1alpha1.IssuerKey) types.NamespacedName {
	return types.NamespacedName{Namespace: key.Namespace, Name: cmp.Or(key.Spec.SecretName, key.Name+"-signing-key")}
}

// checkPurpose refuses the keys of an earlier IssuerKey that signed something else. A key that has
// signed for pods goes on doing so, since its spec says Secrets only if it has lost that field.
func (f *Facts) checkPurpose(opened openedRing) *issuer.Fault {
	switch ring := opened.ring; {
	case ring.Format != f.spec.settings.Format:
		return issuer.Faultf(v1alpha1.ReasonSecretConflict,
			"Secret %s holds keys for the format %s, and a key signs one format; set another spec.secretName", f.Secret.Name, ring.Format)
	case holdersOf(ring) != f.spec.settings.Holders && opened.holders != v1alpha1.HoldersPods:
		return issuer.Faultf(v1alpha1.ReasonSecretConflict,
			"Secret %s holds keys that are not for %s, and a key signs for one kind of holders; set another spec.secretName", f.Secret.Name, f.spec.settings.Holders)
	}
	return nil
}

// startRing returns a new ring for a new IssuerKey. A lost ring is replaced on a new
// request, or when its active key comes from outside and the status still lists the others.
func (f *Facts) startRing(loss string) openedRing {
	signing, _ := f.signing()
	isNew := f.Secret == nil && signing == "" && !hadKey(f.Key)
	recovered := f.Secret == nil && f.source.key != nil && f.source.key.ID == signing
	if !isNew && !recovered && !f.asksForRotation() {
		return openedRing{fault: issuer.Faultf(v1alpha1.ReasonKeyLost,
			"Secret %s %s. Restore it from a backup, or ask for a rotation: %s", SecretName(f.Key).Name, loss, rotateHint(f.Key))}
	}
	if f.imports() && (f.source.key == nil || keyring.Names(f.toWithdraw(), f.source.key.ID)) {
		return openedRing{fault: cmp.Or(f.source.fault, f.withdrawnSource())}
	}
	ring := keyring.New(f.spec.settings.Format, f.spec.defaultIssuer)
	if f.Key.Spec.Issuer == "" { // the status shows the default that the lost ring had
		ring.Issuer = cmp.Or(f.Key.Status.Issuer, ring.Issuer)
	}
	ring.ForPods = cmp.Or(f.Key.Status.Holders, f.spec.settings.Holders) == v1alpha1.HoldersPods
	ring.Withdrawn = slices.Clone(f.Key.Status.WithdrawnKeys)
	return openedRing{ring: ring, fresh: true, forgetful: recovered}
}

// errImmutable is no error to retry: the Secret has to be replaced, and that is an event.
var errImmutable = errors.New("is immutable")

// secretWith returns the Secret as it should be. An immutable one only gets its marks.
func (f *Facts) secretWith(ring []byte, fresh bool) *corev1.Secret {
	name := SecretName(f.Key)
	secret := cmp.Or(f.Secret.DeepCopy(), &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: name.Namespace, Name: name.Name}})
	metav1.SetMetaDataLabel(&secret.ObjectMeta, v1alpha1.LabelUse, v1alpha1.UseSigningKey)
	metav1.SetMetaDataAnnotation(&secret.ObjectMeta, keyring.OwnerAnnotation, f.Key.Name)
	if isImmutable(secret) || keyring.Same(secret.Data[keyring.Entry], ring) {
		return secret
	}
	if secret.Data == nil {
		secret.Data = map[string][]byte{}
	}
	if old := secret.Data[keyring.Entry]; fresh && len(old) > 0 { // it may be the only copy of a key
		secret.Data[fmt.Sprintf("damaged-%d.json", f.Now.Unix())] = old
	}
	secret.Data[keyring.Entry] = ring
	return secret
}
