package integration

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestARemoteKeyThatIsDeletedAndMadeAgainWaitsForAPerson(t *testing.T) {
	w := newWorld(t)
	vault := teststore.StartVault(t)
	key := w.addRemoteKey(vault)
	old := w.issue("billing", "")
	vault.Delete(key.Status.RemoteKey)
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "does not exist", "vault write transit/keys/")
	vault.Create(key.Status.RemoteKey, sdjwt.ES256)
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "no longer the key that was published")
	w.step(time.Hour)
	w.start()
	w.nudge(w.keyRef("corp"))
	if ids := publishedIDs(w.awaitKey("corp", v1alpha1.ReasonKeyLost, "kubectl annotate")); !slices.Equal(ids, publishedIDs(key)) {
		t.Errorf("published: %v", ids)
	}
	w.expect(valid, old)
	w.rotateNow(key.Status.ActiveKeyID)
	w.expect(valid, old, w.awaitRevision("billing", 2))
}

// replace deletes a key and makes it again with two versions, while the controller is not looking.
func (w *world) replace(vault *teststore.Vault, name string, config teststore.Fields) {
	w.stop()
	vault.Delete(name)
	vault.Create(name, sdjwt.ES256)
	vault.Rotate(name)
	vault.Write("transit/keys/"+name+"/config", config)
	w.start()
}

func TestARemadeKeyDoesNotPassForANewVersion(t *testing.T) {
	t.Parallel()
	for want, config := range map[string]teststore.Fields{
		"no longer the key that was published": {"min_encryption_version": "2"},
		"below min_decryption_version":         {"min_encryption_version": "2", "min_decryption_version": "2"},
	} {
		t.Run(want, func(t *testing.T) {
			w, vault := newWorld(t), teststore.StartVault(t)
			key := w.addRemoteKey(vault)
			w.replace(vault, key.Status.RemoteKey, config)
			if ids := publishedIDs(w.awaitKey("corp", v1alpha1.ReasonKeyLost)); !slices.Equal(ids, publishedIDs(key)) {
				t.Fatalf("published: %v", ids)
			}
			w.awaitKey("corp", v1alpha1.ReasonKeyLost, want)
			w.rotateNow(key.Status.ActiveKeyID)
		})
	}
}

func TestAStagedKeyGoesWhenItsRemoteKeyIsRemadeButNotWhenTheActiveVersionIsHidden(t *testing.T) {
	w, vault := newWorld(t), teststore.StartVault(t)
	key := w.addRemoteKey(vault)
	name := key.Status.RemoteKey
	vault.Rotate(name)
	signsAt := w.staged()
	vault.Write("transit/keys/"+name+"/config", teststore.Fields{"min_encryption_version": "2", "min_decryption_version": "2"})
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "The next key signs at")
	w.stepTo(signsAt)
	second := w.activeAfter(key.Status.ActiveKeyID)

	vault.Rotate(name)
	w.staged()
	w.replace(vault, name, teststore.Fields{})
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "no longer the key that was published")
	if ring := w.storedRing(); ring.At(keyring.Next) != nil || ring.At(keyring.Active).Public.ID != second {
		t.Errorf("the next key is %v", ring.At(keyring.Next))
	}
}

// The store is looked at once an hour, so only the request can show that a key was made.
func TestOneRequestReplacesALostRemoteKeyAtOnceEvenIfAWriteFails(t *testing.T) {
	w, vault := newWorld(t), teststore.StartVault(t)
	key := w.addRemoteKey(vault)
	vault.Delete(key.Status.RemoteKey)
	w.options.KeyStores.Interval = time.Hour
	w.start()
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "does not exist")

	w.api.refuse("secrets/" + ringSecret)
	vault.Create(key.Status.RemoteKey, sdjwt.ES256)
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, "now")
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "no longer the key that was published")
	w.api.inject(nil, nil)
	w.activeAfter(key.Status.ActiveKeyID)
}

// The backoff starts at three minutes, so nothing may ask the store after the first refusals.
func TestAStoreThatThrottlesIsLeftAloneUntilTheBackoffEnds(t *testing.T) {
	w, vault := newWorld(t), teststore.StartVault(t)
	var throttles atomic.Bool
	var requests atomic.Int64
	front := testserver.InFrontOf(t, vault.URL, func(out http.ResponseWriter, r *http.Request) bool {
		requests.Add(1)
		refused := throttles.Load() && r.Method == http.MethodPost
		if refused {
			out.WriteHeader(http.StatusTooManyRequests)
		}
		return refused
	})
	front.Start()
	w.useStores(strings.Replace(teststore.Entry("store", w.home, vault), vault.URL, front.URL, 1))
	w.options.KeyStores.Interval = time.Hour
	w.start()
	vault.Create(w.remoteName("store", "corp"), sdjwt.ES256)
	w.addKey("keyStore: store, statusList: {enabled: false}")
	w.issue("first", "")

	throttles.Store(true)
	requests.Store(0)
	w.addCredential("second", "")
	w.awaitKey("corp", v1alpha1.ReasonKeyStoreUnavailable, "429")
	if w.settle(); requests.Load() != 3 {
		t.Errorf("the store got %d requests, want the three tries of one call", requests.Load())
	}
}

func TestADisabledKeyOrADeletedAliasStopsSigning(t *testing.T) {
	w := newWorld(t)
	kms := teststore.StartKMS(t)
	key := w.addRemoteKey(kms)
	old := w.issue("billing", "")
	enable := kms.Disable(key.Status.RemoteKey)
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "is disabled")
	enable()
	w.awaitKey("corp", v1alpha1.ReasonKeyActive)

	kms.Delete(key.Status.RemoteKey)
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "aws kms create-alias")
	w.addCredential("late", "")
	w.await("late", v1alpha1.ReasonIssuerNotReady, v1alpha1.ReasonKeyLost)
	w.expect(valid, old)
}

func TestAHungStoreStopsOnlyItsOwnSigning(t *testing.T) {
	inEachStore(t, func(w *world, server teststore.Server) {
		w.options.KeyStores.Timeout = 3 * time.Second
		w.addRemoteKey(server)
		kept, doomed, doomedLater := w.issue("kept", ""), w.issue("doomed", ""), w.issue("doomed-later", "")
		resume := server.Hang()
		w.addCredential("waiting", "")
		w.patch(w.credentialRef("doomed"), "spec: {state: Revoked}")
		w.expect(sdjwt.Revoked, doomed)
		w.awaitKey("corp", v1alpha1.ReasonKeyStoreUnavailable, "does not answer in time")
		w.await("waiting", v1alpha1.ReasonIssuerNotReady, v1alpha1.ReasonKeyStoreUnavailable)
		if w.storeAvailable() != 0 {
			w.Error("the metric says that the store is available")
		}

		w.start()
		w.patch(w.credentialRef("doomed-later"), "spec: {state: Revoked}")
		w.expect(sdjwt.Revoked, doomedLater)
		w.expect(valid, kept)
		w.step(time.Minute)
		resume()
		w.expect(valid, w.awaitRevision("waiting", 1))
		w.listsAreSignedAfter(w.now())
		w.until("the metric says that the store is available", func() bool { return w.storeAvailable() == 1 })
	})
}

// No call times out here, so only the bound on a store's workers lets the local key through.
func TestHundredsOfCredentialsThatWaitForAStoreHoldUpNoOtherKey(t *testing.T) {
	w := newWorld(t)
	vault := teststore.StartVault(t)
	w.options.KeyStores.Timeout = time.Hour
	w.addRemoteKey(vault)
	w.issue("first", "")
	resume := vault.Hang()
	const waiting = 200
	for i := range waiting {
		w.addCredential(fmt.Sprint("waiting-", i), "")
	}
	w.create("IssuerKey", "local", "")
	w.create("SDCredential", "neighbour", "issuerKeyRef: {name: local}, type: t")
	w.awaitRevision("neighbour", 1)
	w.patch(w.credentialRef("neighbour"), "spec: {claims: {again: true}}")
	w.awaitRevision("neighbour", 2)
	resume()
	for i := range waiting {
		w.awaitRevision(fmt.Sprint("waiting-", i), 1)
	}
}

func TestAMovedAliasRotatesEvenIfTheOldKeyIsDenied(t *testing.T) {
	w, kms := newWorld(t), teststore.StartKMS(t)
	key := w.addRemoteKey(kms)
	old := w.storedRing().At(keyring.Active).Remote.Version
	front := testserver.InFrontOf(t, kms.URL, func(out http.ResponseWriter, r *http.Request) bool {
		body := must(io.ReadAll(r.Body))
		r.Body = io.NopCloser(bytes.NewReader(body))
		denied := bytes.Contains(body, []byte(old))
		if denied {
			http.Error(out, `{"__type": "AccessDeniedException"}`, http.StatusBadRequest)
		}
		return denied
	})
	front.Start()
	w.stop()
	kms.Rotate(key.Status.RemoteKey)
	w.useStores(strings.Replace(teststore.Entry("store", w.home, kms), kms.URL, front.URL, 1))
	w.awaitKey("corp", v1alpha1.ReasonKeyStoreUnavailable, "AccessDeniedException", "The next key signs at")
	w.step(11 * time.Minute)
	w.activeAfter(key.Status.ActiveKeyID)
}

func TestARequestToReplaceALostKeyWaitsForAStoreThatIsDown(t *testing.T) {
	w, vault := newWorld(t), teststore.StartVault(t)
	w.options.KeyStores.Timeout = 3 * time.Second
	key := w.addRemoteKey(vault)
	w.replace(vault, key.Status.RemoteKey, teststore.Fields{})
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "no longer the key that was published")
	resume := vault.Hang()
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, "now")
	w.awaitKey("corp", v1alpha1.ReasonKeyStoreUnavailable)
	resume()
	w.activeAfter(key.Status.ActiveKeyID)
}
