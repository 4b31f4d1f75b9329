package integration

import (
	"fmt"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// goodAndRevoked returns a token of each kind, and their list from before the revocation.
func (w *world) goodAndRevoked() (good, revoked string, before *v1alpha1.StatusList) {
	w.addKey("")
	good, revoked, before = w.issue("good", ""), w.issue("revoked", ""), &w.lists()[0]
	w.delete(w.credentialRef("revoked"))
	w.expect(sdjwt.Revoked, revoked)
	return good, revoked, before
}

func TestADeletedListComesBackWithItsRevocations(t *testing.T) {
	w := newWorld(t)
	good, revoked, list := w.goodAndRevoked()
	for range 2 {
		w.delete(list)
		w.until("it is back", func() bool { return len(w.lists()) == 1 })
		w.expect(valid, good)
		w.expect(sdjwt.Revoked, revoked)
		w.start()
		w.stays("good", 1, good)
	}
}

func TestAFightOverAListIsSlowAndLosesNoRevocation(t *testing.T) {
	w := newWorld(t)
	good, revoked, before := w.goodAndRevoked()
	w.api.drain()
	start, stop := time.Now(), w.keepRewriting(before, new(v1alpha1.StatusListList))
	w.awaitEvent("corp", v1alpha1.ReasonContested)
	w.awaitWrites(2, "statuslists")
	stop()
	w.wroteAtMost(12+int(time.Since(start).Seconds()), "")
	w.until("the list is put right", func() bool { return w.lists()[0].Spec.Statuses != before.Spec.Statuses })
	w.expect(sdjwt.Revoked, revoked)
	w.stays("good", 1, good)
	w.expect(valid, good)
}

func TestRefusedListWritesBackOffAndAreReported(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	token := w.issue("billing", "")
	lift := w.webhook(refuse, "statuslists")
	w.api.drain()
	w.patch(w.credentialRef("billing"), "spec: {state: Revoked}")
	w.addCredential("new", "")
	w.await("billing", v1alpha1.ReasonWriteFailed, "writing the status list")
	w.await("new", v1alpha1.ReasonWriteFailed, "writing the status list")
	w.settle()
	w.wroteAtMost(20, "")

	lift()
	w.await("billing", v1alpha1.ReasonRevoked)
	w.expect(sdjwt.Revoked, token)
	if w.expect(valid, w.awaitRevision("new", 1)); len(w.lists()) != 1 {
		t.Errorf("there are %d lists", len(w.lists()))
	}
}

func TestAListGoesWhenItsOwnTokensHaveExpired(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	year := w.issue("year", "duration: 365d")
	w.delete(w.credentialRef("year"))
	for i := range 4 {
		w.start()
		short := w.issue(fmt.Sprint("short", i), "duration: 10s")
		w.delete(w.credentialRef(fmt.Sprint("short", i)))
		w.expect(sdjwt.Revoked, short)
	}
	w.step(10 * time.Second)
	w.until("only the year's list is left", func() bool { return len(w.lists()) == 1 })
	w.expect(sdjwt.Revoked, year)
}

func TestADeletedKeysListIsNotReportedAsStale(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	token := w.issue("billing", "")
	w.step(time.Minute)
	if age := w.metric("sdjwt_status_list_age_seconds"); age != 60 {
		t.Errorf("the list is %v s old", age)
	}
	w.delete(w.keyRef("corp"))
	w.await("billing", v1alpha1.ReasonIssuerNotReady)
	for _, family := range must(w.registry.Gather()) {
		if family.GetName() == "sdjwt_status_list_age_seconds" {
			t.Errorf("it still has an age: %v", family)
		}
	}
	w.create("IssuerKey", "corp", "")
	w.stays("billing", 1, token)
	w.expect(valid, token)
}

func TestACredentialIsNotReadyWhileItsListHasExpired(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	token := w.issue("billing", "duration: 30d")
	w.settle()
	w.api.refuse("statuslists")
	w.step(24 * time.Hour)
	w.expect(sdjwt.StatusUnknown, token)
	w.await("billing", v1alpha1.ReasonWriteFailed, "verifiers refuse its tokens")
	w.api.inject(nil, nil)
	w.await("billing", v1alpha1.ReasonIssued)
	w.expect(valid, token)
}

func TestALiftedSuspensionIsNotReadyUntilItsListIsSigned(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	token, ring := w.issue("billing", ""), w.secret(ringSecret)
	w.patch(w.credentialRef("billing"), "spec: {state: Suspended}")
	w.expect(sdjwt.Suspended, token)
	w.delete(ring)
	w.awaitKey("corp", v1alpha1.ReasonKeyLost)
	w.patch(w.credentialRef("billing"), "spec: {state: Active}")
	w.await("billing", v1alpha1.ReasonIssuerNotReady)
	w.expect(sdjwt.Suspended, token)
	w.restore(ring)
	w.await("billing", v1alpha1.ReasonIssued)
	w.expect(valid, token)
}

func TestWhatAFinalizerKeepsIsNotReadyAndRaisesNoAlert(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	token := w.issue("billing", "duration: 1h")
	w.patch(w.credentialRef("billing"), "metadata: {finalizers: [example.com/keep]}")
	w.patch(&w.lists()[0], "metadata: {finalizers: [example.com/keep]}")
	w.delete(w.credentialRef("billing"))
	w.await("billing", v1alpha1.ReasonRevoked, "being deleted")
	w.expect(sdjwt.Revoked, token)

	w.step(time.Hour)
	w.until("the list is deleted", func() bool { return w.lists()[0].DeletionTimestamp != nil })
	w.settle()
	for _, family := range must(w.registry.Gather()) {
		switch family.GetName() {
		case "sdjwt_status_list_age_seconds", "sdjwt_credential_expiry_seconds", "sdjwt_credential_renewal_failures_total":
			t.Errorf("an alert would see %v", family)
		}
	}
}
