package issuerkey

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An Install is what one install of the operator brings to every IssuerKey.
type Install struct {
	PublicURL  string
	Namespaces []string // all if empty
	Stores     keystore.Stores
	// Ask returns a key store's latest answer, and never waits for one.
	Ask func(keystore.Query) keystore.Answer
}

// Facts are what is known of one IssuerKey.
type Facts struct {
	*Install
	Key *v1alpha1.IssuerKey
	// Secret is the ring's, and Imported that of spec.import. Each is nil if absent.
	Secret, Imported *corev1.Secret
	// Last is how this process last left the key, or nil.
	Last *State
	// Longest is the duration of a token that waits to be signed.
	Longest time.Duration
	// Expiries say when the last token expires that this process has signed with a key, by its id.
	Expiries map[string]time.Time
	Now      time.Time

	spec   spec
	source source
	memory memory
}

// A memory is what a process knows of an IssuerKey from its last look. With it, a
// reverted Secret is put right. Without it, the status still shows that one was reverted.
type memory struct {
	ring       []byte // as last used
	secretName string // where it belongs
	// signing is the id of its active key, and signed that key's longest token.
	signing string
	signed  time.Duration
	reverts backoff.Streak
}

// resolve derives the unexported facts from the others.
func (f *Facts) resolve() {
	f.spec = f.readSpec(f.Key)
	if f.Last != nil && f.Last.UID == f.Key.UID {
		f.memory = f.Last.memory
	}
	switch {
	case f.Key.Spec.KeyStore != "":
		f.source = f.newestRemoteKey()
	case f.Key.Spec.Import != nil:
		f.source = importKey(f.Key, f.Imported, f.Now)
	}
}

// A source is the key that spec.import or spec.keyStore supplies, or why there is
// none. It is zero for an IssuerKey that generates its keys.
type source struct {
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

func (f *Facts) imports() bool { return f.Key.Spec.Import != nil || f.Key.Spec.KeyStore != "" }

func hadKey(key *v1alpha1.IssuerKey) bool {
	return key.Annotations[v1alpha1.AnnotationHasKey] != "" || key.Status.JWKS != nil || len(key.Status.WithdrawnKeys) > 0
}

// signing returns the id of the key that has signed until now, and its longest token.
func (f *Facts) signing() (id string, longest time.Duration) {
	status := &f.Key.Status
	id = cmp.Or(f.memory.signing, status.ActiveKeyID)
	if id == status.ActiveKeyID && status.LongestDuration != nil {
		longest = status.LongestDuration.Duration
	}
	return id, max(longest, f.memory.signed)
}

// toWithdraw lists the keys that the annotation names, or has ever named.
func (f *Facts) toWithdraw() []string {
	return slices.Concat(f.spec.withdraw, f.Key.Status.WithdrawnKeys)
}

// observedRotate is the last request that was made before any loss. One that an object was
// created with is part of its manifest, and counts as such.
func (f *Facts) observedRotate() string {
	if !hadKey(f.Key) && meta.FindStatusCondition(f.Key.Status.Conditions, v1alpha1.ConditionReady) == nil {
		return f.spec.rotate
	}
	return f.Key.Status.ObservedRotate
}

// asksForRotation tells a person's new request, which alone replaces a lost key.
func (f *Facts) asksForRotation() bool {
	return !slices.Contains([]string{"", f.observedRotate(), f.Key.Annotations[v1alpha1.AnnotationRotated]}, f.spec.rotate)
}

func rotateHint(key *v1alpha1.IssuerKey) string {
	return fmt.Sprintf("kubectl annotate issuerkey %s --namespace %s %s=$(date +%%s) --overwrite", key.Name, key.Namespace, v1alpha1.AnnotationRotate)
}

// wanted is what to ask of an opened ring, whose active key is as signer says.
func (f *Facts) wanted(opened openedRing, signer activeSigner) keyring.Wanted {
	w := keyring.Wanted{
		Algorithm: cmp.Or(sdjwt.Algorithm(f.Key.Spec.Algorithm), sdjwt.ES256),
		Imports:   f.imports() || f.staysInStore(opened), Imported: f.source.key, Remote: f.source.remote,
		Every: f.spec.every, PublishAhead: f.spec.publishAhead, MaxDuration: f.spec.settings.MaxDuration, Longest: f.Longest,
		Rotate: f.spec.rotate, Withdraw: f.toWithdraw(),
		Hold: opened.contested(f.Now), ActiveLost: signer.lost && f.asksForRotation(),
		Listed: listedKeys(f.Key.Status.JWKS), Expiries: f.Expiries,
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
