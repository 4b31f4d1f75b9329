package integration

import (
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// prune leaves corp as a release does whose CRD lacks keyStore, holders and the later parts of the
// status. It makes the object again, since the schema of today allows no such edit.
func (w *world) prune() {
	w.stop()
	key := w.keyRef("corp")
	w.check(w.read(key))
	old := v1alpha1.IssuerKeyStatus{Issuer: key.Status.Issuer, JWKS: key.Status.JWKS, ActiveKeyID: key.Status.ActiveKeyID}
	w.delete(key)
	key.Spec.KeyStore, key.Spec.Holders = "", ""
	w.restore(key)
	w.check(w.read(key))
	key.Status = old
	w.check(cluster.Client.Status().Update(w.Context(), key))
}

func TestASpecThatHasLostItsKeyStoreAndHoldersChangesNothing(t *testing.T) {
	for name, mendedFirst := range map[string]bool{"applied before the upgrade": true, "applied after it": false} {
		t.Run(name, func(t *testing.T) {
			w, vault := newWorld(t, withPods), teststore.StartVault(t)
			w.useStores(teststore.Entry("store", w.home, vault))
			vault.Create(w.remoteName("store", "corp"), sdjwt.ES256)
			id := w.addKey("holders: Pods, keyStore: store, rotation: {publishAhead: 0s}").Status.ActiveKeyID
			w.offer("billing", "")
			p := w.addPod("one", "billing")
			before := w.fetch("billing", p)
			mend := func() { w.patch(w.keyRef("corp"), "spec: {holders: Pods, keyStore: store}") }

			if w.prune(); mendedFirst {
				mend()
			}
			w.start()
			if !mendedFirst {
				w.awaitRotatable(v1alpha1.ReasonRotationBlocked, "spec.keyStore", "kubectl annotate")
				w.awaitKey("corp", v1alpha1.ReasonKeyActive, "spec.holders")
				w.keyStays(id, 1)
				w.expect(valid, w.fetch("billing", p))
				mend()
			}
			w.awaitRotatable(v1alpha1.ReasonKeyActive)
			w.keyStays(id, 1)
			w.expect(valid, before, w.fetch("billing", p))
			if ring := w.storedRing(); len(ring.Keys) != 1 || ring.Keys[0].Remote == nil || !ring.ForPods {
				t.Errorf("the ring has %d keys", len(ring.Keys))
			}
		})
	}
}

func TestAKeyInAStoreThatItsSpecHasLostMakesNoPrivateKey(t *testing.T) {
	w := newWorld(t)
	id := w.addRemoteKey(teststore.StartVault(t)).Status.ActiveKeyID
	w.prune()
	w.start()
	w.keyStays(id, 1)
	w.expect(valid, w.issue("billing", ""))
}
