package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// keyFacts are what one look at an IssuerKey has read. They are never changed, and their
// methods do no I/O.
type keyFacts struct {
	key    *v1alpha1.IssuerKey
	spec   keySpec
	secret *corev1.Secret // the ring's; nil if absent
	source keySource
	memory keyMemory
	now    time.Time
}

// A keySource is the key that spec.import or spec.keyStore supplies, or why there is
// none. It is zero for an IssuerKey that generates its keys.
type keySource struct {
	key   *sdjwt.PrivateKey
	fault *issuer.Fault
	// changesAt is when time alone changes the result, or zero.
	changesAt time.Time

	// For a key store: the key's name and place there, and what was asked and answered.
	remoteName string
	remote     *keyring.Remote
	query      keystore.Query
	version    string
	numbered   bool
	storeErr   error
}

// A keyMemory is what this process knows of an IssuerKey from its last look. With it, a
// reverted Secret is put right. Without it, the status still shows that one was reverted.
type keyMemory struct {
	ring       []byte // as last used
	secretName string // where it belongs
	// signing is the id of its active key, and signed that key's longest token.
	signing string
	signed  time.Duration
	// revertedAt is when the Secret was last found to have gone back.
	revertedAt time.Time
}

func (r *keyReconciler) readKeyFacts(ctx context.Context, key *v1alpha1.IssuerKey) (*keyFacts, error) {
	f := keyFacts{key: key, spec: r.readKeySpec(key), now: r.Now()}
	if before := r.issuers.get(client.ObjectKeyFromObject(key)); before != nil && before.uid == key.UID {
		f.memory = before.memory
	}
	switch {
	case key.Spec.KeyStore != "":
		f.source = r.newestRemoteKey(key)
	case key.Spec.Import != nil:
		secret, err := find[corev1.Secret](ctx, r.live, nameIn(key.Namespace, key.Spec.Import.SecretName))
		if err != nil {
			return nil, err
		}
		f.source = importKey(key, secret, f.now)
	}
	var err error
	f.secret, err = find[corev1.Secret](ctx, r.live, ringSecretOf(key))
	return &f, err
}

func (f *keyFacts) imports() bool { return f.key.Spec.Import != nil || f.key.Spec.KeyStore != "" }

func hadKey(key *v1alpha1.IssuerKey) bool {
	return key.Annotations[v1alpha1.AnnotationHasKey] != "" || key.Status.JWKS != nil || len(key.Status.WithdrawnKeys) > 0
}

// signing returns the id of the key that has signed until now, and its longest token.
func (f *keyFacts) signing() (id string, longest time.Duration) {
	status := &f.key.Status
	if id = cmp.Or(f.memory.signing, status.ActiveKeyID); id == status.ActiveKeyID && status.LongestDuration != nil {
		longest = status.LongestDuration.Duration
	}
	return id, max(longest, f.memory.signed)
}

// toWithdraw lists the keys that the annotation names, or has ever named.
func (f *keyFacts) toWithdraw() []string {
	return slices.Concat(f.spec.withdraw, f.key.Status.WithdrawnKeys)
}

// observedRotate is the last request that was made before any loss. One that an object was
// created with is part of its manifest, and counts as such.
func (f *keyFacts) observedRotate() string {
	if !hadKey(f.key) && meta.FindStatusCondition(f.key.Status.Conditions, v1alpha1.ConditionReady) == nil {
		return f.spec.rotate
	}
	return f.key.Status.ObservedRotate
}

// asksForRotation tells a person's new request, which alone replaces a lost key.
func (f *keyFacts) asksForRotation() bool {
	return !slices.Contains([]string{"", f.observedRotate(), f.key.Annotations[v1alpha1.AnnotationRotated]}, f.spec.rotate)
}

func rotateHint(key *v1alpha1.IssuerKey) string {
	return fmt.Sprintf("kubectl annotate issuerkey %s --namespace %s %s=$(date +%%s) --overwrite", key.Name, key.Namespace, v1alpha1.AnnotationRotate)
}

// wanted is what to ask of an opened ring, whose active key is as signer says, so that it
// can sign a token of the duration longest.
func (f *keyFacts) wanted(opened openedRing, signer activeSigner, longest time.Duration) keyring.Wanted {
	w := keyring.Wanted{
		Algorithm: cmp.Or(sdjwt.Algorithm(f.key.Spec.Algorithm), sdjwt.ES256),
		Imports:   f.imports(), Imported: f.source.key, Remote: f.source.remote,
		Every: f.spec.every, PublishAhead: f.spec.publishAhead, MaxDuration: f.spec.settings.MaxDuration, Longest: longest,
		Rotate: f.spec.rotate, Withdraw: f.toWithdraw(),
		Hold: opened.contested(f.now), ActiveLost: signer.lost && f.asksForRotation(),
		Listed: listedKeys(f.key.Status.JWKS),
	}
	// A request waits until the store has said what it is to replace, and with what.
	if errors.Is(f.source.storeErr, keystore.ErrUnavailable) || signer.unconfirmed && !signer.lost {
		w.Rotate = ""
	}
	w.Signing, w.Signed = f.signing()
	if opened.forgetful {
		w.Longest = max(w.Longest, w.MaxDuration)
	}
	if (signer.remade || signer.unconfirmed) && !w.ActiveLost { // whoever made it again may not be its owner
		w.Imported, w.Remote, w.DropNext = nil, nil, signer.remade
	}
	return w
}

func listedKeys(jwks *v1alpha1.JWKS) (keys sdjwt.KeySet) {
	if jwks == nil {
		return nil
	}
	for _, jwk := range jwks.Keys {
		var key sdjwt.PublicKey
		if key.UnmarshalJSON(jwk.Raw) == nil {
			keys = append(keys, key)
		}
	}
	return keys
}

func hasKey(keys sdjwt.KeySet, id string) bool {
	return slices.ContainsFunc(keys, func(key sdjwt.PublicKey) bool { return key.ID == id })
}
