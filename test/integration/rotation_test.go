package integration

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// keyWith waits until corp is ready with this many published keys.
func (w *world) keyWith(published int) {
	w.Helper()
	w.until(fmt.Sprintf("%d keys are published", published), func() bool {
		return len(publishedIDs(w.awaitKey("corp", v1alpha1.ReasonKeyActive))) == published
	})
}

// keyStays checks the keys after a fresh look.
func (w *world) keyStays(active string, published int) {
	w.Helper()
	w.nudge(w.keyRef("corp"))
	if key := w.awaitKey("corp", v1alpha1.ReasonKeyActive); key.Status.ActiveKeyID != active || len(publishedIDs(key)) != published {
		w.Fatalf("%s signs and %v are published, want %s and %d", key.Status.ActiveKeyID, publishedIDs(key), active, published)
	}
}

// staged waits for the next key, and returns when it will sign.
func (w *world) staged() (signsAt time.Time) {
	w.Helper()
	w.until("the next key has its time", func() bool {
		next := w.awaitKey("corp", v1alpha1.ReasonKeyActive, "signs next").Status.NextRotation
		if next != nil {
			signsAt = next.Time
		}
		return next != nil
	})
	return signsAt
}

func (w *world) activeAfter(old string) (id string) {
	w.Helper()
	w.until("another key signs", func() bool {
		id = w.awaitKey("corp", v1alpha1.ReasonKeyActive).Status.ActiveKeyID
		return id != old
	})
	return id
}

func TestScheduledRotationIsStaged(t *testing.T) {
	w := newWorld(t)
	start := w.now()
	key := w.addKey("rotation: {every: 5h, publishAhead: 10m}")
	first := key.Status.ActiveKeyID
	if !key.Status.NextRotation.Time.Equal(start.Add(5 * time.Hour)) {
		t.Errorf("nextRotation is %v", key.Status.NextRotation)
	}
	w.step(5*time.Hour - time.Second)
	old := w.issue("billing", "duration: 2h")
	w.keyStays(first, 1)

	w.step(time.Second)
	signsAt := w.staged()
	if !signsAt.Equal(w.now().Add(10 * time.Minute)) {
		t.Errorf("the next key signs at %v", signsAt)
	}
	w.expect(valid, old)
	w.start()
	w.stepTo(signsAt.Add(-time.Second))
	w.keyStays(first, 2)
	w.stays("billing", 1, old)
	lastOfFirst := w.issue("late", "duration: 2h")

	w.step(time.Second)
	second := w.activeAfter(first)
	fresh := w.awaitRevision("billing", 2)
	if kidOf(fresh) != second || kidOf(lastOfFirst) != first {
		t.Errorf("signed by %s and %s", kidOf(lastOfFirst), kidOf(fresh))
	}
	w.expect(valid, old, fresh)
	w.awaitEvent("corp", "KeyActivated")

	w.stepTo(signsAt.Add(2*time.Hour - 2*time.Second))
	w.expect(valid, lastOfFirst)
	w.step(time.Second)
	w.keyStays(second, 2)
	w.step(time.Second)
	w.keyWith(1)
	w.keyStays(second, 1)
}

func TestARequestRotatesOnceAndDependantsFollowAtAPace(t *testing.T) {
	w := newWorld(t, func(w *world) { w.options.ReissueRate = 2 })
	first := w.addKey("rotation: {publishAhead: 0s}").Status.ActiveKeyID
	names := []string{"a", "b", "c", "d", "e", "f"}
	for _, name := range names {
		w.issue(name, "")
	}
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, "1")
	second := w.activeAfter(first)

	for _, want := range []int{2, 4, 6} {
		moved := func() (count int) {
			for _, name := range names {
				w.nudge(w.credentialRef(name))
				if w.await(name, v1alpha1.ReasonIssued).Status.KeyID == second {
					count++
				}
			}
			return count
		}
		w.until("the turns that are due are taken", func() bool { return moved() >= want })
		if got := moved(); got != want {
			t.Fatalf("%d have moved, want %d", got, want)
		}
		w.issue(fmt.Sprint("unpaced-", want), "")
		w.step(time.Second)
	}
	w.start()
	w.keyStays(second, 2)
}

func TestAnotherAlgorithmIsARotation(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	old := w.issue("billing", "")
	w.patch(w.keyRef("corp"), "spec: {algorithm: EdDSA}")
	w.stepTo(w.staged())
	fresh := w.awaitRevision("billing", 2)
	if w.expect(valid, old, fresh); outline(fresh).Header["alg"] != "EdDSA" {
		t.Errorf("header: %v", outline(fresh).Header)
	}
}

func TestAWithdrawnKeyGoesAtOnceAndForGood(t *testing.T) {
	w := newWorld(t)
	leaked := w.addKey("").Status.ActiveKeyID
	old := w.issue("billing", "")
	w.expect(valid, old)

	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRevokeKeys, "typo, "+leaked)
	second := w.activeAfter(leaked)
	w.awaitKey("corp", v1alpha1.ReasonKeyActive, "Entry 1 of sdjwt.dev/revoke-keys names no key")
	w.expect(sdjwt.UntrustedIssuer, old)
	w.expect(valid, w.awaitRevision("billing", 2))
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRevokeKeys, "")
	w.keyStays(second, 1)
}

func TestALostKeyIsNeverReplacedQuietly(t *testing.T) {
	for name, lose := range map[string]func(*world){
		"deleted": func(w *world) { w.delete(w.secretRef("corp-signing-key")) },
		"damaged": func(w *world) { w.patch(w.secretRef("corp-signing-key"), `stringData: {keyring.json: '{"version":1'}`) },
		"later": func(w *world) {
			w.patch(w.secretRef("corp-signing-key"), `stringData: {keyring.json: '{"version":3}'}`)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			first := w.addKey("rotation: {publishAhead: 0s}").Status.ActiveKeyID
			w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, "long ago")
			lost := w.activeAfter(first)
			kept, doomed := w.issue("kept", ""), w.issue("doomed", "")

			lose(w)
			w.start()
			w.nudge(w.keyRef("corp"))
			key := w.awaitKey("corp", v1alpha1.ReasonKeyLost, "Restore it", "kubectl annotate issuerkey corp")
			if !slices.Contains(publishedIDs(key), lost) {
				t.Errorf("published: %v", publishedIDs(key))
			}
			w.patch(w.credentialRef("doomed"), "spec: {state: Revoked}")
			w.expect(sdjwt.Revoked, doomed)
			w.expect(valid, kept)

			w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, "now")
			w.activeAfter(lost)
			w.expect(valid, kept, w.awaitRevision("kept", 2))
			w.expect(sdjwt.Revoked, doomed)
			if entries := len(w.secret("corp-signing-key").Data); name != "deleted" && entries != 2 {
				t.Errorf("the unreadable ring was not kept: %d entries", entries)
			}
		})
	}
}

func TestAKeyOutlivesItsIssuerKeyAndNoOtherTakesIt(t *testing.T) {
	w := newWorld(t)
	key := w.addKey("")
	token := w.issue("billing", "")
	w.delete(key)
	w.await("billing", v1alpha1.ReasonIssuerNotReady)
	w.expect(sdjwt.UntrustedIssuer, token)

	w.create("IssuerKey", "thief", "secretName: corp-signing-key")
	w.awaitKey("thief", v1alpha1.ReasonSecretConflict, "left alone")
	w.create("IssuerKey", "corp", "format: sd-jwt")
	w.delete(w.awaitKey("corp", v1alpha1.ReasonSecretConflict, "a key signs one format"))

	w.options.PublicURL = "https://elsewhere.example"
	w.start()
	w.create("IssuerKey", "corp", "")
	w.keyStays(key.Status.ActiveKeyID, 1)
	w.stays("billing", 1, token)
	w.expect(valid, token)
}
