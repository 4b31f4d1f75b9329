package local

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// calling returns a guard, and a connection to it on which a proof has passed.
func (w *world) calling() (*guarded, *line, *testissuer.Credential, string) {
	g, credential := w.guard(), w.corp.Issue(testissuer.Claims())
	l := g.dial()
	proof := l.prove(credential)
	must(w, l.gives(proof, valid))
	return g, l, credential, proof
}

func (g *guarded) expectReady(want string) {
	g.Helper()
	if err := g.judge.Ready(); (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
		g.Fatalf("Ready gives %v, want %q", err, want)
	}
}

func TestChangesArePushedToAnOpenConnection(t *testing.T) {
	w := newWorld(t)
	g, l, credential, proof := w.calling()
	key, list := bundle.Name{Namespace: "shop", Name: "corp"}, bundle.Name{Namespace: "shop", Name: "corp-0"}
	for _, step := range []struct {
		do, undo func()
		want     sdjwt.Reason
	}{
		{func() { w.setStatus(credential, statuslist.Suspended) }, func() { w.setStatus(credential, statuslist.Valid) }, sdjwt.Suspended},
		{func() { w.setPolicy(w.replica, func(s *spec) { s.Rule = "false" }) }, func() { w.setPolicy(w.replica) }, sdjwt.RuleFailed},
		{func() { w.Cluster.DeleteKey(key) }, func() { w.setKey(w.replica) }, sdjwt.UntrustedIssuer},
		{func() { w.Cluster.DeleteList(list) }, func() { w.setList(w.replica) }, sdjwt.StatusUnknown},
	} {
		step.do()
		l.awaits(proof, step.want)
		step.undo()
		g.caughtUp()
		must(t, l.gives(proof, valid))
	}
	if opened := w.opened.Load(); opened != 1 {
		t.Errorf("the bundle was asked for %d times", opened)
	}
	w.Policies.Delete(policyName)
	l.awaits(proof, sdjwt.Unavailable)
	g.expectReady("policy is gone")
	w.clock.Advance(5 * time.Second)
	w.setPolicy(w.replica)
	l.awaits(proof, valid)
}

func TestAGuardNeverGoesBackButFollowsARestore(t *testing.T) {
	partner := testissuer.New(t, "partner", "key", testissuer.NewClock().Now)
	w := newWorld(t, func(s *spec) {
		s.Issuers = append(s.Issuers, v1alpha1.TrustedIssuer{Issuer: partner.ISS, JWKS: partner.JWKS()})
	})
	_, l, credential, proof := w.calling()
	outsider := l.prove(partner.Issue(testissuer.Claims(), func(o *sdjwt.IssueOptions) { o.Status = nil }))
	lagging := w.twin()
	w.setStatus(credential, statuslist.Revoked)
	l.awaits(proof, sdjwt.Revoked)

	lagging.age.Store(int64(2 * time.Minute))
	w.clock.Advance(time.Minute)
	w.turnTo(lagging)
	w.awaitTries()
	must(t, l.gives(proof, sdjwt.Revoked))
	must(t, l.gives(outsider, sdjwt.Unavailable))

	lagging.age.Store(0) // so its lower versions are those of a restored cluster
	must(t, l.gives(outsider, valid))
	l.awaits(proof, valid)
}

func TestAGuardThatIsCutOffJudgesForAWhile(t *testing.T) {
	t.Parallel()
	for limit, c := range map[time.Duration]struct {
		maxStaleness v1alpha1.Duration
		why          string
	}{10 * time.Minute: {"", "no bundle from a verifier for 10m"}, 30 * time.Minute: {"30m", "maxStaleness of 30m"}} {
		t.Run(c.why, func(t *testing.T) {
			w := newWorld(t, func(s *spec) { s.MaxStaleness, s.Mode = c.maxStaleness, v1alpha1.ModeAudit })
			g, l, credential, proof := w.calling()
			w.turnTo(away)
			w.awaitTries()
			w.clock.Advance(limit)
			fresh := g.dial()
			must(t, errors.Join(l.gives(proof, valid), fresh.gives(fresh.prove(credential), valid)))
			g.expectReady("")

			w.clock.Advance(time.Second)
			must(t, l.gives(proof, sdjwt.Unavailable))
			g.expectReady(c.why)
			for _, want := range []string{`age_seconds{namespace="shop",policy="p"} ` + fmt.Sprint(limit.Seconds()+1), `remaining_seconds{namespace="shop",policy="p"} 0`, `reason="Unavailable"} 1`} {
				if !strings.Contains(g.metrics(), want+"\n") {
					t.Errorf("the metrics lack %s", want)
				}
			}
			w.turnTo(w.replica)
			l.awaits(proof, valid)
		})
	}
}

func TestMaxStalenessCountsFromWhenTheVerifierWasCurrent(t *testing.T) {
	w := newWorld(t, func(s *spec) { s.MaxStaleness, s.Mode = "1m", v1alpha1.ModeAudit })
	w.age.Store(int64(61 * time.Second))
	g, credential := w.guard(), w.corp.Issue(testissuer.Claims())
	l := g.dial()
	must(t, errors.Join(l.gives(l.prove(credential), sdjwt.Unavailable), l.gives(credential.Present(), sdjwt.Unavailable)))
	w.age.Store(int64(59 * time.Second))
	l.awaits(l.prove(credential), valid)
	must(t, l.gives(credential.Present(), valid))
}

func TestAGuardLeavesAReplicaThatIsFrozen(t *testing.T) {
	w := newWorld(t)
	_, l, credential, proof := w.calling()
	before := w.opened.Load()
	w.turnTo(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		w.streams.Store(new(asHandler(w.replica)))
		_ = http.NewResponseController(out).Flush()
		<-r.Context().Done()
	}))
	w.setStatus(credential, statuslist.Revoked)
	l.awaits(proof, sdjwt.Revoked)
	if tries := w.opened.Load() - before; tries < 2 {
		t.Errorf("%d tries: the guard never met the frozen replica", tries)
	}
}

func TestWhenANewGuardIsReady(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		token    string
		verifier http.Handler
		want     string
	}{
		"the verifier is away":        {token, away, "no bundle"},
		"the token is wrong":          {"wrong", nil, "no bundle"},
		"the verifier is older":       {token, http.NotFoundHandler(), ""},
		"the Secret has no token yet": {"", nil, ""},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			if c.verifier != nil {
				w.turnTo(c.verifier)
			}
			g := w.start(c.token, true)
			w.awaitTries()
			g.expectReady(c.want)
			l := g.dial()
			proof := l.prove(w.corp.Issue(testissuer.Claims()))
			if name != "the verifier is away" { // for which a call waits
				must(t, l.gives(proof, sdjwt.Unavailable))
			}

			w.turnTo(w.replica)
			g.secret.Swap(w.files(token))
			must(t, g.caughtUp().judge.Ready())
			must(t, l.gives(proof, valid))
		})
	}
}

func TestANewTokenEndsTheOldOnesReading(t *testing.T) {
	w := newWorld(t)
	g, l, credential, proof := w.calling()
	rotated := *w.Policies.Bundle(policyName).Policy
	w.stamp(&rotated.Meta)
	rotated.TokenHash = hashOf("next")
	w.Policies.Put(&rotated)
	w.setStatus(credential, statuslist.Suspended)
	l.awaits(proof, sdjwt.Suspended) // an open stream outlasts the kubelet's delay

	w.turnTo(w.replica)
	l.awaits(proof, sdjwt.Unavailable)
	w.clock.Advance(5 * time.Second)
	g.secret.Swap(w.files("next"))
	l.awaits(proof, sdjwt.Suspended)
}

func TestAnOpenPathGoesByTheBundlesHeaders(t *testing.T) {
	w := newWorld(t)
	g := w.guard()
	w.setPolicy(w.replica, func(s *spec) { s.Headers = map[string]string{"X-Role": "roles"} })
	g.caughtUp()
	w.turnTo(away)
	if got := g.dial().send("GET /healthz", "", "X-Role: forged", "Cookie: kept"); got.body != "Cookie: kept\r\n" {
		t.Errorf("got %+v", got)
	}
}
