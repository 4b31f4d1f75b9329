package integration

import (
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func (w *world) setRule(rule string) {
	w.Helper()
	w.patch(w.keyRef("corp"), `spec: {grants: [{namespaces: [$tenant], rule: "`+rule+`"}]}`)
	w.awaitKey("corp", v1alpha1.ReasonKeyActive)
}

func TestAMistypedRuleSuspendsAndOnlyItsGracePeriodRevokes(t *testing.T) {
	w := newClusterWorld(t)
	w.addKey("")
	w.setRule("claims.team == 'shop'")
	tokens, home := w.twoRevisions("tenant/billing"), w.issue("billing", "")
	mounted := w.awaitRevision("tenant/billing", 2)

	w.setRule("claims.taem == 'shop'")
	end := w.now().Add(15 * time.Minute).UTC().Format(time.RFC3339)
	w.expect(sdjwt.Suspended, tokens...)
	w.await("tenant/billing", v1alpha1.ReasonNotGranted, "revoked at "+end)
	w.until("the key tells how many and when", func() bool {
		return slices.ContainsFunc(w.events(), func(e eventsv1.Event) bool {
			return e.Regarding.Name == "corp" && e.Type == corev1.EventTypeWarning && strings.Contains(e.Note, "suspended: 4.") && strings.Contains(e.Note, end)
		})
	})
	if count := w.metric("sdjwt_issuer_key_ungranted_tokens"); count != 4 {
		t.Errorf("the metric counts %v tokens", count)
	}
	w.step(14 * time.Minute)
	w.setRule("'shop' == claims.team")
	w.expect(valid, tokens...)
	w.stays("tenant/billing", 2, mounted)

	w.setRule("false")
	w.await("tenant/billing", v1alpha1.ReasonNotGranted)
	w.step(15*time.Minute - time.Second)
	w.start()
	w.nudge(w.credentialRef("tenant/billing"))
	w.await("tenant/billing", v1alpha1.ReasonNotGranted)
	w.expect(sdjwt.Suspended, tokens...)
	w.step(time.Second)
	w.expect(sdjwt.Revoked, tokens...)
	w.expect(valid, home)
}

func TestAWiderRuleCostsNoTokenWhoseSpecIsBroken(t *testing.T) {
	for _, order := range [][]string{{"widen", "delete"}, {"widen", "mistype"}, {"delete", "widen"}, {"stop", "mistype", "widen"}} {
		t.Run(strings.Join(order, ", "), func(t *testing.T) {
			w := newWorld(t)
			w.addKey("grantGrace: 0s")
			w.setRule("claims.team == 'shop'")
			w.addSecret("tenant/source", v1alpha1.UseClaims, map[string]string{"team": "shop"})
			token := w.issue("tenant/billing", "claims: {}, claimsFrom: [{claim: team, secretKeyRef: {name: source, key: team}}]")
			var reason string
			for _, step := range order {
				switch step {
				case "stop":
					w.stop()
				case "widen":
					w.patch(w.keyRef("corp"), `spec: {grants: [{namespaces: [$tenant], rule: "claims.team in ['shop', 'search']"}]}`)
					w.settle()
				case "delete":
					w.delete(w.secretRef("tenant/source"))
					reason = v1alpha1.ReasonSourceMissing
				case "mistype":
					w.patch(w.credentialRef("tenant/billing"), "spec: {disclosable: [taem]}")
					reason = v1alpha1.ReasonInvalidSpec
				}
			}
			w.start()
			w.nudge(w.credentialRef("tenant/billing"))
			w.await("tenant/billing", reason)
			w.settle()
			w.expect(valid, token)
			w.setRule("claims.team == 'search'")
			w.expect(sdjwt.Revoked, token)
		})
	}
}

func TestAnUnwatchedTenantKeepsItsTokensUntilItsGrantGoes(t *testing.T) {
	w := newWorld(t)
	const grants = "grants: [{namespaces: [$tenant]}]"
	w.addKey(grants)
	tokens := w.twoRevisions("tenant/billing")
	w.options.Namespaces = []string{w.home}
	w.start()
	w.until("the list is closed", func() bool { return w.lists()[0].Spec.Closed })
	w.settle()
	w.expect(valid, tokens...)

	w.patch(w.keyRef("corp"), "spec: {grants: null}")
	w.expect(sdjwt.Suspended, tokens...)
	w.patch(w.keyRef("corp"), "spec: {"+grants+"}")
	w.expect(valid, tokens...)
	w.patch(w.keyRef("corp"), "spec: {grants: null}")
	w.expect(sdjwt.Suspended, tokens...)
	w.step(15 * time.Minute)
	w.expect(sdjwt.Revoked, tokens...)
}

// The API server's clock is the real one here.
func TestAClockThatIsWrongForAMomentEndsNoGracePeriod(t *testing.T) {
	var offset atomic.Int64
	w := newWorld(t, func(w *world) {
		w.options.ServerNow = nil
		w.options.Now = func() time.Time { return time.Now().Add(time.Duration(offset.Load())) }
	})
	w.addKey("grants: [{namespaces: [$tenant]}]")
	token := w.issue("tenant/billing", "")
	for _, wrong := range []time.Duration{-20 * time.Minute, 20 * time.Minute} {
		offset.Store(int64(min(wrong, 0))) // one that is behind would start the period too early
		w.patch(w.keyRef("corp"), "spec: {grants: null}")
		w.await("tenant/billing", v1alpha1.ReasonNotGranted)
		for _, next := range []time.Duration{wrong, 0} {
			offset.Store(int64(next))
			w.lookAgain()
			if _, index := entryOf(token); must(w.servedList(token)).Get(int(index)) == statuslist.Revoked {
				t.Fatalf("it is revoked when a clock that was off by %v is off by %v", wrong, next)
			}
		}
		w.patch(w.keyRef("corp"), "spec: {grants: [{namespaces: [$tenant]}]}")
		w.settle()
		w.stepTo(time.Now()) // the verifier's
		w.expect(valid, token)
	}
}
