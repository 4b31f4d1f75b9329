package integration

import (
	"fmt"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestASecondInstallStandsBackAndTakesOverWhenTheFirstIsGone(t *testing.T) {
	w := newWorld(t, func(w *world) { w.options.Install = "first" })
	w.addKey("")
	tokens := w.twoRevisions("billing")
	second := w.secondController("second")
	w.awaitEvent("corp", v1alpha1.ReasonManagedElsewhere)
	controller := func() v1alpha1.KeyController { return w.awaitKey("corp", v1alpha1.ReasonKeyActive).Status.Controller }
	for i := range 3 {
		w.until("the first has answered", func() bool { c := controller(); return c.Answered && c.AskedAt.Time.Equal(w.now()) })
		tokens = append(tokens, w.issue(fmt.Sprint("c", i), ""))
		w.step(issuer.ClaimPatience)
	}
	if c := controller(); c.Name != "first" || c.Standby != "second" || second.metric("sdjwt_issuer_key_managed_elsewhere") != 1 {
		t.Errorf("status.controller: %+v", c)
	}
	second.wroteAtMost(0, " s") // Secrets, SDCredentials and StatusLists
	w.expect(valid, tokens...)

	w.stop()
	w.until("the second has taken over", func() bool { w.step(issuer.ClaimPatience); return controller().Name == "second" })
	w.start()
	w.expect(valid, append(tokens, w.issue("later", ""))...)
	w.delete(w.credentialRef("billing"))
	w.expect(sdjwt.Revoked, tokens[:4]...)
}

// Without leader election, two processes of one install cannot tell each other apart.
func TestTwoControllersOfOneNameLoseNoToken(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	tokens := []string{w.issue("first", "")}
	twin := w.secondController("")
	for i := range 6 {
		tokens = append(tokens, w.twoRevisions(fmt.Sprint("c", i))...)
	}
	w.patch(w.credentialRef("c5"), "spec: {state: Suspended}")
	w.expect(sdjwt.Suspended, tokens[21:]...)
	w.settle()
	twin.settle()
	w.api.drain()
	twin.api.drain()
	w.lookAgain()
	twin.lookAgain()
	w.wroteAtMost(2, "")
	twin.wroteAtMost(2, "")
	if w.expect(valid, tokens[:21]...); len(w.lists()) > 3 {
		t.Errorf("there are %d lists", len(w.lists()))
	}
}

func TestAnInstallLeavesTheStatusOfAnotherInstallsCredentialAlone(t *testing.T) {
	w := newWorld(t)
	w.addKey("grants: [{namespaces: [$tenant]}]")
	w.issue("tenant/billing", "duration: 30m")
	w.options.Namespaces = []string{w.tenant}
	second := w.secondController("second")
	second.settle()
	second.wroteAtMost(0, "")

	w.stop()
	w.stepTo(w.await("tenant/billing", v1alpha1.ReasonIssued).Status.RenewalTime.Add(time.Minute))
	w.awaitCondition("tenant/billing", v1alpha1.ConditionRenewable, v1alpha1.ReasonIssuerNotReady, "not watched")
}

// Such a status has no renewal time, by which one could tell that another install keeps it up.
func TestAnInstallDoesNotFightOverTheStatusOfAnotherInstallsPods(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods, grants: [{namespaces: [$tenant]}]")
	w.offer("tenant/billing", "")
	w.options.Namespaces, w.options.Issuance = []string{w.tenant}, nil
	second := w.secondController("second")
	second.settle()
	w.settle()
	second.lookAgain()
	second.wroteAtMost(1, "sdcredentials")
	w.await("tenant/billing", v1alpha1.ReasonIssued)

	w.stop()
	second.start()
	w.await("tenant/billing", v1alpha1.ReasonIssuerNotReady, "not watched")
}

func TestAStandbyDoesNotSpinOnAnotherInstallsDamagedList(t *testing.T) {
	w := newWorld(t, func(w *world) { w.options.Install = "first" })
	w.addKey("")
	token := w.issue("billing", "")
	second := w.secondController("second")
	w.awaitEvent("corp", v1alpha1.ReasonManagedElsewhere)
	w.stop()
	before := second.api.readCount()
	w.patch(&w.lists()[0], "spec: {statuses: damaged}")
	if second.settle(); second.api.readCount() > before+10 {
		t.Errorf("the standby made %d reads", second.api.readCount()-before)
	}
	w.until("the second has taken over and repaired the list", func() bool {
		w.step(issuer.ClaimPatience)
		return w.lists()[0].Spec.Statuses != "damaged"
	})
	w.expect(valid, token)
}
