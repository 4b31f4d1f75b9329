package integration

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// restore creates objects as backup tools do: new UIDs, no status, no owners.
func (w *world) restore(objects ...client.Object) {
	w.Helper()
	for _, saved := range objects {
		object := saved.DeepCopyObject().(client.Object)
		object.SetUID("")
		object.SetResourceVersion("")
		object.SetOwnerReferences(nil)
		object.SetManagedFields(nil)
		w.check(cluster.Client.Create(w.Context(), object))
	}
}

// backUp returns corp with its Secret and its one list, and billing with its Secret.
func (w *world) backUp() map[string]client.Object {
	objects := map[string]client.Object{
		"key": w.keyRef("corp"), "ring": w.secretRef("corp-signing-key"), "list": &w.lists()[0],
		"credential": w.credentialRef("billing"), "secret": w.secretRef("billing"),
	}
	for _, object := range objects {
		w.check(w.read(object))
	}
	return objects
}

// wipe stops the controller and removes what a backup holds.
func (w *world) wipe(backup map[string]client.Object) {
	w.stop()
	for _, object := range backup {
		w.delete(object)
	}
}

func TestARestoreTakesBackKeysAndTokens(t *testing.T) {
	for _, order := range [][]string{
		{"key", "ring", "list", "secret", "credential", "start"},
		{"start", "key", "wait", "list", "credential", "secret", "ring"},
		{"start", "ring", "key", "list", "secret", "credential"},
		{"start", "credential", "secret", "list", "ring", "key"},
	} {
		t.Run(fmt.Sprint(order), func(t *testing.T) {
			w := newWorld(t)
			id := w.addKey("").Status.ActiveKeyID
			tokens := w.twoRevisions("billing")
			current := string(w.secret("billing").Data["credential"])
			backup := w.backUp()
			w.wipe(backup)

			for _, step := range order {
				switch step {
				case "start":
					w.start()
				case "wait":
					w.awaitKey("corp", v1alpha1.ReasonKeyLost, "Restore it")
				default:
					w.restore(backup[step])
				}
			}
			w.keyStays(id, 1)
			w.stays("billing", 2, current)
			if owners := w.secret("billing").OwnerReferences; len(owners) != 1 || owners[0].UID != w.await("billing", v1alpha1.ReasonIssued).UID {
				t.Errorf("owners: %v", owners)
			}
			w.step(ledger.RestoreGrace)
			w.until("the list is settled", func() bool { w.step(time.Minute); return w.lists()[0].Spec.Closed })
			w.start()
			w.stays("billing", 2, current)
			w.expect(valid, tokens...)
			w.delete(w.credentialRef("billing"))
			w.expect(sdjwt.Revoked, tokens...)
		})
	}
}

func TestWhenARestoredSecretIsNotTakenBack(t *testing.T) {
	for name, c := range map[string]struct {
		lose func(*world, map[string]client.Object)
		old  sdjwt.Reason
	}{
		"the controller saw the deletion": {func(w *world, backup map[string]client.Object) {
			w.delete(backup["credential"], backup["secret"])
			w.expect(sdjwt.Revoked, string(backup["secret"].(*corev1.Secret).Data["credential"]))
			w.restore(backup["secret"], backup["credential"])
		}, sdjwt.Revoked},
		"an earlier object still owns it": {func(w *world, backup map[string]client.Object) {
			w.stop()
			w.delete(backup["credential"], backup["key"])
			w.restore(backup["credential"], backup["key"])
			w.start()
		}, sdjwt.Revoked},
		"its list is gone": {func(w *world, backup map[string]client.Object) {
			w.wipe(backup)
			w.restore(backup["key"], backup["ring"], backup["secret"], backup["credential"])
			w.start()
		}, sdjwt.StatusUnknown},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.addKey("")
			old := w.issue("billing", "")
			c.lose(w, w.backUp())
			w.await("billing", v1alpha1.ReasonIssued)
			w.expect(valid, string(w.secret("billing").Data["credential"]))
			w.expect(c.old, old)
		})
	}
}

func TestOneCredentialRestoredUnseenIsTakenBackButNotUnderAnotherName(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	token := w.issue("billing", "")
	backup := w.backUp()
	w.stop()
	w.delete(backup["credential"], backup["secret"])
	w.restore(backup["credential"], backup["secret"])
	backup["secret"].SetName("copy")
	w.restore(backup["secret"])
	w.addCredential("copy", "")
	w.start()
	w.stays("billing", 1, token)
	w.await("copy", v1alpha1.ReasonSecretConflict)
	w.expect(valid, token)
}

func TestAfterAnOlderBackupLaterTokensAreRevokedAndNoIndexIsUsedAgain(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	token := w.issue("billing", "")
	backup := w.backUp()
	later := w.issue("later", "")
	w.wipe(backup)
	w.delete(w.credentialRef("later"), w.secretRef("later"))
	w.restore(slices.Collect(maps.Values(backup))...)
	w.start()
	w.stays("billing", 1, token)
	oldList, _ := entryOf(token)
	if newList, _ := entryOf(w.issue("new", "")); newList == oldList {
		t.Error("a restored list hands out indices")
	}

	w.keyStays(kidOf(token), 1)
	w.settle()
	w.step(ledger.RestoreGrace - time.Second)
	w.keyStays(kidOf(token), 1)
	w.expect(valid, later)
	w.step(time.Second)
	w.expect(sdjwt.Revoked, later)
	w.expect(valid, token)
}
