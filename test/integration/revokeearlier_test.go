package integration

import (
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func (w *world) revokeEarlier(value string) {
	w.Helper()
	w.annotate(w.credentialRef("billing"), v1alpha1.AnnotationRevokeEarlier, value)
}

func TestRevokingEarlierTokensHappensOnceForEachValue(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	earlier, neighbour := w.twoRevisions("billing"), w.issue("neighbour", "")
	w.revokeEarlier("1")
	third := w.awaitRevision("billing", 3)
	w.expect(sdjwt.Revoked, earlier...)
	w.expect(valid, third, neighbour)

	// A sync tool removes the annotation, and puts it back after an edit.
	w.patch(w.credentialRef("billing"), "metadata: {annotations: null}, spec: {claims: {team: other}}")
	fourth := w.awaitRevision("billing", 4)
	w.revokeEarlier("1")
	w.start()
	w.stays("billing", 4, fourth)
	w.expect(valid, third, fourth)
	w.expect(sdjwt.Revoked, earlier...)

	w.stop()
	w.revokeEarlier("2")
	w.start()
	w.expect(valid, w.awaitRevision("billing", 5))
	w.expect(sdjwt.Revoked, third, fourth)
}

func TestARestoreNeitherRepeatsNorLosesTheRevocationOfEarlierTokens(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	first := w.issue("billing", "")
	w.revokeEarlier("1")
	second := w.awaitRevision("billing", 2)
	backup := w.backUp()
	w.wipe(backup)
	w.restore(backup["key"], backup["ring"], backup["list"], backup["secret"], backup["credential"])
	w.start()
	w.stays("billing", 2, second)
	w.expect(valid, second)
	w.expect(sdjwt.Revoked, first)
}

func TestEarlierTokensAreRevokedWhileNoNewOneCanBeIssued(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	first := w.issue("billing", "")
	w.patch(w.credentialRef("billing"), "spec: {claimsFrom: [{claim: pin, secretKeyRef: {name: missing, key: pin}}]}")
	w.await("billing", v1alpha1.ReasonSourceMissing)
	w.revokeEarlier("1")
	w.expect(sdjwt.Revoked, first)
}

func TestAPodThatIsToldRevokedFetchesAGoodTokenAtOnce(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	p := w.addPod("billing-0", "billing")
	token, revision := w.fetch("billing", p), string(w.secret("billing").Data["revision"])
	for _, value := range []string{"1", "2"} {
		w.revokeEarlier(value)
		w.expect(sdjwt.Revoked, token)
		token = w.fetch("billing", p)
		revision = w.awaitRevised(revision)
		w.nudge(w.credentialRef("billing"))
		w.await("billing", v1alpha1.ReasonIssued)
		w.expect(valid, token)
	}
}
