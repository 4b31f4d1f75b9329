package integration

import (
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/webhook/admission"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const ringSecret = "corp-signing-key"

func (w *world) awaitRotatable(reason string, mentions ...string) {
	w.Helper()
	w.eventually(func() error {
		key := w.keyRef("corp")
		w.check(w.read(key))
		return hasCondition(key, key.Status.Conditions, v1alpha1.ConditionRotatable, reason, mentions...)
	})
}

func (w *world) storedRing() *keyring.Ring {
	return must(keyring.Decode(w.secret(ringSecret).Data["keyring.json"]))
}

// revertRing does what a sync tool does that holds an old copy of the Secret.
func (w *world) revertRing(old *corev1.Secret) {
	w.Helper()
	w.patch(w.secretRef(ringSecret), fmt.Sprintf("stringData: {keyring.json: %q}", old.Data["keyring.json"]))
}

func (w *world) rotateNow(old string) string {
	w.Helper()
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, rand.Text())
	return w.activeAfter(old)
}

func (w *world) listsAreSignedAfter(t time.Time) {
	w.Helper()
	w.until("the lists are signed anew", func() bool {
		return !slices.ContainsFunc(w.lists(), func(list v1alpha1.StatusList) bool {
			iat := claimsOf(list.Spec.Token + "~")["iat"]
			return fmt.Sprint(iat) < fmt.Sprint(t.Unix())
		})
	})
}

func TestTheActiveKeySignsOnWhileItsSecretCannotBeWritten(t *testing.T) {
	for name, c := range map[string]struct {
		block   func(*world) (unblock func())
		mention string
	}{
		"immutable": {func(w *world) func() {
			w.patch(w.secretRef(ringSecret), "immutable: true")
			return func() {
				copied := w.secret(ringSecret)
				w.delete(copied)
				w.awaitKey("corp", v1alpha1.ReasonKeyLost) // the pending request must not replace the key here
				copied.Immutable = nil
				w.restore(copied)
			}
		}, "is immutable"},
		"refused": {func(w *world) func() {
			return w.admitKeyObjects("secrets", func(admission.Request) admission.Response { return admission.Denied("frozen") })
		}, "frozen"},
		"undone by admission": {func(w *world) func() {
			return w.admitKeyObjects("secrets", func(r admission.Request) admission.Response {
				return admission.PatchResponseFromRaw(r.Object.Raw, r.OldObject.Raw)
			})
		}, "an admission rule changes"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			first := w.addKey("rotation: {every: 2h, publishAhead: 0s}").Status.ActiveKeyID
			w.issue("short", "duration: 1h")
			unblock := c.block(w)
			w.step(2 * time.Hour)
			w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, "1")
			w.awaitRotatable(v1alpha1.ReasonRotationBlocked, ringSecret, c.mention)
			w.awaitEvent("corp", v1alpha1.ReasonRotationBlocked)

			long := w.issue("long", "duration: 30d")
			w.expect(valid, long, w.awaitRevision("short", 2))
			w.listsAreSignedAfter(w.now())
			w.start()
			w.keyStays(first, 1)

			// The ring never heard of the long token, and still keeps its key for it.
			unblock()
			w.start()
			w.activeAfter(first)
			w.awaitRotatable(v1alpha1.ReasonKeyActive)
			if kept := time.Unix(w.storedRing().Keys[0].KeepUntil, 0).Sub(w.now()); kept != 30*24*time.Hour {
				t.Errorf("the old key is kept for %v", kept)
			}
		})
	}
}

func TestAKeyIsWithdrawnEvenIfItsSecretIsImmutable(t *testing.T) {
	w := newWorld(t)
	leaked := w.addKey("").Status.ActiveKeyID
	token := w.issue("billing", "")
	w.patch(w.secretRef(ringSecret), "immutable: true")
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRevokeKeys, leaked)
	w.awaitKey("corp", v1alpha1.ReasonWriteFailed, "is immutable")
	w.expect(sdjwt.UntrustedIssuer, token)

	w.patch(w.keyRef("corp"), "metadata: {annotations: null}")
	w.start()
	w.nudge(w.keyRef("corp"))
	if ids := publishedIDs(w.awaitKey("corp", v1alpha1.ReasonWriteFailed)); ids != nil {
		t.Errorf("published: %v", ids)
	}
}

func TestWritesOfAKeyBackOffWhenEachErrorDiffers(t *testing.T) {
	w := newWorld(t)
	first := w.addKey("").Status.ActiveKeyID
	var attempts atomic.Int64
	w.admitKeyObjects("secrets", func(admission.Request) admission.Response {
		return admission.Denied(fmt.Sprint("attempt ", attempts.Add(1)))
	})
	w.api.drain()
	attempts.Store(0)
	start := time.Now()
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, "1")
	w.until("the write is tried again and again", func() bool { return attempts.Load() >= 6 })
	// Pauses that double from 100 ms add up to this. A slow machine only makes it longer.
	if took, writes := time.Since(start), w.api.drain(); took < 3*time.Second || len(writes) > 20 {
		t.Errorf("in %v: %v", took, writes)
	}
	w.keyStays(first, 1)
}

func TestARevertedSecretGetsItsKeysBack(t *testing.T) {
	w := newWorld(t)
	leaked := w.addKey("rotation: {publishAhead: 0s}").Status.ActiveKeyID
	old := w.issue("billing", "")
	backup := w.secret(ringSecret)
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRevokeKeys, leaked)
	second := w.activeAfter(leaked)
	fresh := w.awaitRevision("billing", 2)

	w.patch(w.keyRef("corp"), "metadata: {annotations: null}")
	w.revertRing(backup)
	w.awaitRotatable(v1alpha1.ReasonContested, "earlier state", ringSecret)
	w.awaitEvent("corp", v1alpha1.ReasonContested)
	w.until("the Secret is put right", func() bool { return w.storedRing().At(keyring.Active).Public.ID == second })
	w.start()
	w.keyStays(second, 1)
	w.stays("billing", 2, fresh)
	w.expect(sdjwt.UntrustedIssuer, old)
}

func TestAFightOverTheSecretMakesOneKeyAndKeepsTheOldOneSigning(t *testing.T) {
	w := newWorld(t)
	first := w.addKey("rotation: {every: 1h, publishAhead: 10s}").Status.ActiveKeyID
	token := w.issue("billing", "")
	backup := w.secret(ringSecret)
	w.step(time.Hour)
	w.staged()
	published := publishedIDs(w.awaitKey("corp", v1alpha1.ReasonKeyActive))
	for range 6 {
		w.revertRing(backup)
		w.until("the next key is back", func() bool { return w.storedRing().At(keyring.Next) != nil })
		w.keyStays(first, 2)
		w.step(20 * time.Second)
	}
	w.stays("billing", 1, token)
	w.step(10 * time.Second)
	if second := w.activeAfter(first); second != published[1] {
		t.Errorf("%s signs, and %v were published", second, published)
	}
}

func TestASyncToolThatNeverGivesUpIsBrakedAndStopsNoSigning(t *testing.T) {
	w := newWorld(t)
	first := w.addKey("").Status.ActiveKeyID
	backup := w.secret(ringSecret)
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, "1")
	w.staged()
	w.api.drain()
	start := time.Now()
	for i := range 100 {
		w.revertRing(backup)
		w.patch(w.secretRef(ringSecret), "metadata: {labels: null, annotations: null}")
		w.patch(w.keyRef("corp"), "metadata: {annotations: {sdjwt.dev/has-key: null, sdjwt.dev/rotated: null}}")
		if time.Sleep(20 * time.Millisecond); i == 50 {
			w.addCredential("billing", "")
		}
	}
	w.expect(valid, w.awaitRevision("billing", 1))
	w.awaitRotatable(v1alpha1.ReasonContested)
	w.keyStays(first, 2)
	counts, braked := map[string]int{}, 21+int(time.Since(start).Seconds())
	for _, write := range w.api.drain() {
		counts[write]++
	}
	if counts["PUT secrets/"+ringSecret] > braked || counts["PATCH issuerkeys/corp"] > braked+1 || counts["PUT issuerkeys/corp/status"] > braked+1 {
		t.Errorf("writes in %v: %v", time.Since(start), counts)
	}
}

func TestACopyOfTheSecretWithOtherWhiteSpaceIsLeftAlone(t *testing.T) {
	w := newWorld(t)
	first := w.addKey("").Status.ActiveKeyID
	copied := w.secret(ringSecret)
	copied.Data["keyring.json"] = append(copied.Data["keyring.json"], '\n')
	w.revertRing(copied)
	w.api.drain()
	if w.keyStays(first, 1); slices.Contains(w.api.drain(), "PUT secrets/"+ringSecret) {
		t.Error("the Secret was written")
	}
}

func TestASecretOfOtherKeysReplacesNoKeyQuietly(t *testing.T) {
	for name, replace := range map[string]func(w *world, backup *corev1.Secret){
		"reverted while the controller is down": func(w *world, backup *corev1.Secret) {
			w.stop()
			w.revertRing(backup)
			w.start()
		},
		"synced from another cluster": func(w *world, _ *corev1.Secret) {
			w.create("IssuerKey", "tenant/corp", "")
			w.awaitKey("tenant/corp", v1alpha1.ReasonKeyActive)
			w.revertRing(w.secret("tenant/" + ringSecret))
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			first := w.addKey("rotation: {publishAhead: 0s}").Status.ActiveKeyID
			old := w.issue("billing", "")
			backup := w.secret(ringSecret)
			second := w.rotateNow(first)
			fresh, good := w.awaitRevision("billing", 2), w.secret(ringSecret)

			// The request that is left in the manifest is no new one.
			w.patch(w.keyRef("corp"), "metadata: {annotations: {sdjwt.dev/has-key: null, sdjwt.dev/rotated: null}}")
			replace(w, backup)
			key := w.awaitKey("corp", v1alpha1.ReasonKeyLost, "reverted or replaced", second)
			if ids := publishedIDs(key); !slices.Equal(ids, []string{first, second}) || key.Status.ActiveKeyID != second {
				t.Errorf("published: %v", ids)
			}
			w.expect(valid, old, fresh)
			w.revertRing(good)
			w.keyStays(second, 2)
			w.stays("billing", 2, fresh)
		})
	}
}

func TestASecretFromBeforeAnActivationDoesNotBringTheOldKeyBack(t *testing.T) {
	w := newWorld(t)
	first := w.addKey("").Status.ActiveKeyID
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, "1")
	backup := func() *corev1.Secret { w.staged(); return w.secret(ringSecret) }()
	old := w.issue("billing", "")
	w.stepTo(w.staged())
	second := w.activeAfter(first)
	w.stop()
	w.patch(w.keyRef("corp"), "spec: {rotation: {publishAhead: 1h}}")
	w.revertRing(backup)
	w.start()
	w.keyStays(second, 2)
	w.expect(valid, old)
}

func TestDroppedMarksOfTheSecretAreSetAgain(t *testing.T) {
	w := newWorld(t)
	first := w.addKey("").Status.ActiveKeyID
	before := w.secret(ringSecret)
	w.patch(w.secretRef(ringSecret), "metadata: {labels: null, annotations: null}, stringData: {ca.crt: theirs}")
	w.until("the marks are back", func() bool {
		after := w.secret(ringSecret)
		return maps.Equal(after.Labels, before.Labels) && maps.Equal(after.Annotations, before.Annotations) && after.Data["ca.crt"] != nil
	})
	w.keyStays(first, 1)
}

func TestAdmissionThatDropsEveryMarkStopsNothingAndCausesNoLoop(t *testing.T) {
	w := newWorld(t)
	strip := func(r admission.Request) admission.Response {
		text := string(r.Object.Raw)
		for _, mark := range []string{"has-key", "rotated", "issuer-key", "use"} {
			text = strings.ReplaceAll(text, `"sdjwt.dev/`+mark+`"`, `"dropped/`+mark+`"`)
		}
		return admission.PatchResponseFromRaw(r.Object.Raw, []byte(text))
	}
	w.admitKeyObjects("secrets", strip)
	w.admitKeyObjects("issuerkeys", strip)
	first := w.addKey("rotation: {publishAhead: 0s}").Status.ActiveKeyID
	old := w.issue("billing", "")
	second := w.rotateNow(first)
	w.expect(valid, old, w.awaitRevision("billing", 2))
	w.start()
	w.keyStays(second, 2)
	if marks := w.secret(ringSecret).Labels; marks[v1alpha1.LabelUse] != "" {
		t.Fatalf("admission has left %v", marks)
	}
	w.settle()
	w.api.drain()
	w.lookAgain()
	// A look tries both marks. If that moves the time in managedFields, another look follows.
	if writes := w.api.drain(); len(writes) > 8 {
		t.Errorf("writes: %v", writes)
	}

	w.delete(w.secretRef(ringSecret))
	w.nudge(w.keyRef("corp"))
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "is missing")
}

func TestAKeyIsWithdrawnEvenIfItsMarksAreRefused(t *testing.T) {
	w := newWorld(t)
	leaked := w.addKey("").Status.ActiveKeyID
	token := w.issue("billing", "")
	w.api.refuse("PATCH issuerkeys")
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRevokeKeys, leaked)
	w.expect(sdjwt.UntrustedIssuer, token)
	w.expect(valid, w.awaitRevision("billing", 2))
}

func TestAReplacedIssuerKeyWithAnOldRequestDoesNotReplaceADamagedKey(t *testing.T) {
	w := newWorld(t)
	key := w.addKey("")
	w.delete(key)
	w.patch(w.secretRef(ringSecret), "stringData: {keyring.json: '{'}")
	manifest := w.keyRef("corp")
	manifest.Annotations = map[string]string{v1alpha1.AnnotationRotate: "1"}
	w.check(cluster.Client.Create(w.Context(), manifest))
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "damaged")
	w.nudge(w.keyRef("corp"))
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "damaged")
	w.rotateNow("")
}

func TestAClockThatWasAheadCostsNoKeyAndDelaysNoRotation(t *testing.T) {
	w := newWorld(t, func(w *world) { w.options.ServerNow = nil })
	first := w.addKey("rotation: {every: 30h, publishAhead: 0s}").Status.ActiveKeyID
	old := w.issue("billing", "duration: 24h")
	second := w.rotateNow(first)
	w.awaitRevision("billing", 2)
	w.issue("long", "duration: 7d") // it keeps the status list through the restart
	w.patch(w.keyRef("corp"), "spec: {rotation: {publishAhead: 10m}}")
	right := w.now()

	w.step(48 * time.Hour)
	w.staged()
	w.until("the first key is dropped", func() bool {
		return !slices.Contains(publishedIDs(w.awaitKey("corp", v1alpha1.ReasonKeyActive)), first)
	})
	w.start()
	w.keyStays(second, 2)

	w.clock.Store(right.Unix())
	w.keyWith(3)
	w.until("the next key has a time by the right clock", func() bool { return w.staged().Equal(right.Add(10 * time.Minute)) })
	w.expect(valid, old)
	w.step(10 * time.Minute)
	w.activeAfter(second)
}

func TestAKeyMadeByAClockThatWasAheadKeepsItsSchedule(t *testing.T) {
	w := newWorld(t)
	right := w.now()
	w.step(48 * time.Hour)
	w.addKey("rotation: {every: 5h}")
	w.clock.Store(right.Unix())
	w.until("the rotation is planned by the right clock", func() bool {
		return w.awaitKey("corp", v1alpha1.ReasonKeyActive).Status.NextRotation.Equal(&metav1.Time{Time: right.Add(5 * time.Hour)})
	})
}

func TestHoldersAreStoredWithTheKeys(t *testing.T) {
	w := newWorld(t)
	key := w.addKey("")
	key.Spec.Holders = v1alpha1.HoldersPods
	if err := cluster.Client.Update(w.Context(), key); err == nil || !strings.Contains(err.Error(), "never both") {
		t.Errorf("changing holders: %v", err)
	}
	w.delete(key)
	w.create("IssuerKey", "corp", "holders: Pods")
	w.awaitKey("corp", v1alpha1.ReasonSecretConflict, "not for Pods")

	w.create("IssuerKey", "pods", "holders: Pods")
	w.delete(w.awaitKey("pods", v1alpha1.ReasonKeyActive))
	w.create("IssuerKey", "pods", "")
	w.awaitKey("pods", v1alpha1.ReasonSecretConflict, "not for Secrets")
	for name, layout := range map[string]string{ringSecret: `{"version":1,"format":"sd-jwt-vc","issuer"`, "pods-signing-key": `{"version":2,`} {
		if !strings.HasPrefix(string(w.secret(name).Data["keyring.json"]), layout) {
			t.Errorf("%s does not start with %s", name, layout)
		}
	}
}
