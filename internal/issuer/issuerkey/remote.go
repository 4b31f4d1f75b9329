package issuerkey

import (
	"cmp"
	"errors"
	"fmt"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// newestRemoteKey returns what spec.keyStore last had under the IssuerKey's name. A request
// for a rotation counts once, so it must meet the key that was made just before it.
func (f *Facts) newestRemoteKey() source {
	key := f.Key
	query := keystore.Query{
		Owner: client.ObjectKeyFromObject(key), Store: key.Spec.KeyStore, Algorithm: sdjwt.Algorithm(key.Spec.Algorithm),
		After: key.Annotations[v1alpha1.AnnotationRotate],
	}
	answer := f.Ask(query)
	found := source{query: query, version: answer.Version, numbered: answer.Numbered, storeErr: answer.Err}
	if store := f.Stores.For(query.Store, key.Namespace); store != nil {
		found.remoteName = store.KeyName(query.Owner)
	}
	if answer.Err == nil {
		found.key, found.storeErr = keyring.ImportedKey(answer.Key, "")
	}
	if found.storeErr != nil {
		found.fault = f.storeFault(query, found.storeErr, false)
	} else {
		found.remote = &keyring.Remote{Store: query.Store, Version: answer.Version, Proof: answer.Proof}
	}
	return found
}

// An activeSigner is the means to sign with a ring's active key, or why there is none.
// It is zero for a ring without such a key.
type activeSigner struct {
	key   *sdjwt.PrivateKey
	fault *issuer.Fault
	// lost says that only a person can bring the key back, and remade that spec.keyStore
	// has another in its place.
	lost, remade bool
	// unconfirmed says that the store has yet to show that its newest key follows this one,
	// and is not part of one that was made again.
	unconfirmed bool

	// For a remote key that is not the newest: what was asked, and whether the answer is still to come.
	query   keystore.Query
	pending bool
}

func (f *Facts) signerOf(ring *keyring.Ring) activeSigner {
	active := activeKey(ring)
	switch newest := f.source; {
	case active == nil:
		return activeSigner{}
	case active.Remote == nil:
		return activeSigner{key: active.Signer()}
	case newest.key != nil && newest.key.ID == active.Public.ID:
		return activeSigner{key: newest.key}
	}
	thumbprint, _ := active.Public.Thumbprint() // the ring has checked the key
	// A successor is confirmed only by an answer that was read after it was seen.
	successor, staged := successorOf(ring, f.source.key)
	query := keystore.Query{
		Owner: client.ObjectKeyFromObject(f.Key), Store: active.Remote.Store, Algorithm: active.Public.Algorithm,
		Version: active.Remote.Version, Thumbprint: thumbprint, After: successor,
	}
	answer := f.askForEarlier(query, active)
	if answer.Err == nil {
		return activeSigner{query: query, key: &sdjwt.PrivateKey{Signer: answer.Key.Signer, ID: active.Public.ID, Algorithm: active.Public.Algorithm}}
	}
	pending, unavailable := errors.Is(answer.Err, keystore.ErrPending), errors.Is(answer.Err, keystore.ErrUnavailable)
	sameStore := query.Store == f.Key.Spec.KeyStore
	return activeSigner{
		query: query, pending: pending, fault: f.storeFault(query, answer.Err, true),
		lost:        !pending && !unavailable,
		remade:      sameStore && errors.Is(answer.Err, keystore.ErrReplaced),
		unconfirmed: sameStore && f.source.numbered && !staged && (unavailable || errors.Is(answer.Err, keystore.ErrHidden)),
	}
}

// successorOf returns the id of the key that is to follow the active one, or "". newest may be nil.
func successorOf(ring *keyring.Ring, newest *sdjwt.PrivateKey) (id string, staged bool) {
	next := ring.At(keyring.Next)
	switch {
	case next != nil && (newest == nil || newest.ID == next.Public.ID):
		return next.Public.ID, true
	case newest != nil:
		return newest.ID, false
	}
	return "", false
}

func activeKey(ring *keyring.Ring) *keyring.Key {
	if ring == nil {
		return nil
	}
	return ring.At(keyring.Active)
}

var errUnproven = errors.New("is not proven to be this IssuerKey's")

// askForEarlier asks for an active key that the spec's store does not offer as its newest.
func (f *Facts) askForEarlier(query keystore.Query, active *keyring.Key) keystore.Answer {
	newest := f.source
	sameStore := newest.query.Store == query.Store
	if sameStore && errors.Is(newest.storeErr, keystore.ErrMissing) { // AWS would sign on without the alias
		return keystore.Answer{Err: newest.storeErr}
	}
	if sameStore && newest.version == query.Version && errors.Is(newest.storeErr, keystore.ErrUnavailable) { // asking twice would defeat the backoff
		return keystore.Answer{Err: newest.storeErr}
	}
	store := f.Stores.For(query.Store, query.Owner.Namespace)
	if store == nil {
		return keystore.Answer{Err: keystore.ErrNoStore}
	}
	if !keystore.Proves(active.Remote.Proof, active.Public, store.KeyName(query.Owner)) {
		return keystore.Answer{Err: errUnproven}
	}
	answer := f.Ask(query)
	if sameStore && errors.Is(answer.Err, keystore.ErrPending) && errors.Is(newest.storeErr, keystore.ErrUnavailable) {
		answer.Err = newest.storeErr // a store that hangs is waited for once
	}
	return answer
}

// storeFault words a store's answer about a key that is yet to sign, or about the active one.
func (f *Facts) storeFault(query keystore.Query, err error, active bool) *issuer.Fault {
	key := f.Key
	store := f.Stores.For(query.Store, key.Namespace)
	if store == nil {
		return issuer.Faultf(v1alpha1.ReasonInvalidSpec,
			"spec.keyStore: the operator has no key store %s for the namespace %s; name another, or have the administrator add it to --key-stores", query.Store, key.Namespace)
	}
	if errors.Is(err, keystore.ErrUnavailable) || errors.Is(err, keystore.ErrPending) {
		return issuer.Faultf(v1alpha1.ReasonKeyStoreUnavailable, "Cannot use the key %s, since %v. This is retried", store.KeyName(query.Owner), err)
	}
	name := store.KeyName(query.Owner)
	message := fmt.Sprintf("The key %s in the key store %s %v", name, query.Store, err)
	create := store.CreateCommand(name, cmp.Or(query.Algorithm, sdjwt.ES256))
	switch {
	case active && errors.Is(err, keystore.ErrMissing):
		return issuer.Faultf(v1alpha1.ReasonKeyLost, "%s any more. Restore it, or make another with `%s` and then run: %s", message, create, rotateHint(key))
	case active:
		return issuer.Faultf(v1alpha1.ReasonKeyLost, "%s. Restore or enable it. Or, once a new key is in its place, let that sign at once: %s", message, rotateHint(key))
	case errors.Is(err, keystore.ErrMissing):
		return issuer.Faultf(v1alpha1.ReasonSourceMissing, "%s. The operator makes no remote key; have the administrator run: %s", message, create)
	case errors.Is(err, keystore.ErrDisabled):
		return issuer.Faultf(v1alpha1.ReasonSourceMissing, "%s. Enable it, or put another in its place", message)
	}
	return issuer.Faultf(v1alpha1.ReasonInvalidSpec, "%s. Change spec.algorithm, or replace the key", message)
}

// staysInStore reports that the ring's key comes from outside although the spec names no source, and
// that no one has asked for another key since. An earlier release drops spec.keyStore, and the key
// must not then give way to a private key in a Secret.
func (f *Facts) staysInStore(opened openedRing) bool {
	ring := opened.ring
	if f.imports() || ring == nil || opened.fresh {
		return false
	}
	// Only a key from outside is withdrawn and leaves a stored ring with none.
	newest := cmp.Or(ring.At(keyring.Next), ring.At(keyring.Active))
	if active := ring.At(keyring.Active); newest != nil && newest.Remote == nil || active != nil && active.Remote == nil {
		return false
	}
	// A status without holders is as that release has left it, so any request is from before.
	return f.spec.rotate == "" || f.spec.rotate == ring.Rotated || f.Key.Status.Holders == ""
}
