package local

import (
	"crypto/tls"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestAProofIsRefusedOnEveryOtherConnection(t *testing.T) {
	w := newWorld(t)
	credential := w.corp.Issue(testissuer.Claims())
	for name, g := range map[string]*guarded{"a guard that judges": w.guard(), "middleware": w.start(token, false)} {
		sessions := tls.NewLRUClientSessionCache(1)
		resuming := func(c *tls.Config) { c.ClientSessionCache = sessions }
		own := g.dial(resuming)
		proof := own.prove(credential)
		must(t, own.gives(proof, valid))
		resumed := g.dial(resuming)
		if !resumed.ConnectionState().DidResume {
			t.Fatal("the session was not resumed")
		}
		forged := []string{guardapi.NonceHeader + ": " + own.nonce, guardapi.RunningHeader + ": 1s", guardapi.RevisionHeader + ": x"}
		for _, other := range []*line{g.dial(), resumed, g.dial(func(c *tls.Config) { c.MaxVersion = tls.VersionTLS12 })} {
			if got := other.send("GET /", proof, forged...); got.reason != sdjwt.KeyBindingInvalid || !strings.Contains(got.body, "--proof single-use") {
				t.Errorf("%s: got %+v", name, got)
			}
		}
		must(t, resumed.gives(resumed.prove(credential), valid))
		must(t, own.gives(proof, valid))
	}
}

func TestAGuardAsksOnlyWhatItsBundleCannotDecide(t *testing.T) {
	partner := testissuer.New(t, "partner", "key", testissuer.NewClock().Now)
	w := newWorld(t, func(s *spec) {
		s.Issuers = append(s.Issuers, v1alpha1.TrustedIssuer{Issuer: partner.ISS, JWKS: partner.JWKS()})
	})
	g, frozen := w.guard(), w.twin()
	l := g.dial()
	asks := func(want int64, c *testissuer.Credential, reason sdjwt.Reason) {
		t.Helper()
		must(t, l.gives(l.prove(c), reason))
		if got := w.fellBack.Swap(0); got != want {
			t.Errorf("the verifier was asked %d times, want %d", got, want)
		}
	}
	asks(0, w.corp.Issue(testissuer.Claims()), valid)
	asks(0, testissuer.New(t, "other", "key", w.clock.Now).Issue(testissuer.Claims()), sdjwt.UntrustedIssuer)
	outsider := partner.Issue(testissuer.Claims(), func(o *sdjwt.IssueOptions) { o.Status = nil })
	asks(1, outsider, valid)
	if got := g.dial().send("GET /", l.prove(outsider), guardapi.NonceHeader+": "+l.nonce); got.reason != sdjwt.KeyBindingInvalid || w.fellBack.Swap(0) != 1 {
		t.Errorf("a forged nonce gives %+v", got)
	}

	// The guard's own replica has yet to hear of a new key, and then of a new list.
	w.turnTo(frozen)
	w.await(&w.opened, 2)
	w.calls.Store(new(asHandler(w.replica)))
	w.corp.Keys = append(w.corp.Keys, testissuer.NewKey(t))
	w.setKey(w.replica)
	asks(1, w.corp.Issue(testissuer.Claims()), valid)
	w.clock.Advance(5 * time.Second)
	w.corp.Keys, w.corp.ListURI = w.corp.Keys[:1], w.corp.ListURI+"1"
	w.addList("corp-01")
	asks(1, w.corp.Issue(testissuer.Claims()), valid)

	for _, want := range []string{`reason="Valid"} 1`, `reason="UntrustedIssuer"} 1`} {
		if metrics := g.metrics(); !strings.Contains(metrics, `sdjwt_verdicts_total{door="guard",namespace="shop",policy="p",`+want+"\n") || strings.Contains(metrics, "Unavailable") {
			t.Errorf("the guard's own verdicts lack %s:\n%s", want, metrics)
		}
	}
}

// Each call is made three times: with a single-use proof, which the verifier judges, and with a
// connection's proof to a guard that judges and to one that falls back.
func TestAGuardAndTheVerifierAgree(t *testing.T) {
	type issue = sdjwt.IssueOptions
	w := newWorld(t)
	forged, foreign := testissuer.NewKey(t), testissuer.NewKey(t)
	forged.ID = w.corp.Signer().ID
	random := rand.New(rand.NewPCG(21, 0))
	policies := []func(*spec){
		func(s *spec) {
			s.Rule = "request.method == 'GET' || 'refund' in claims.roles && !request.path.startsWith('/admin')"
		},
		func(s *spec) { s.Rule = "claims.team == 'shop' && issuer.id == 'shop/corp'" },
		func(s *spec) { s.Rule = "claims.team ==" },
		func(s *spec) {
			s.Headers = map[string]string{"X-Team": "team", "X-Roles": "roles[*]", "X-Absent": "absent"}
		},
		func(s *spec) { s.Headers = nil },
		func(s *spec) { s.RequiredClaims = []string{"roles"} },
		func(s *spec) { s.Types = []string{testissuer.Type} },
		func(s *spec) { s.StatusCheck = v1alpha1.StatusRequired },
		func(s *spec) { s.StatusCheck = v1alpha1.StatusIgnore },
		func(s *spec) { s.Mode = v1alpha1.ModeAudit },
		func(s *spec) { s.Leeway = "0s" },
		func(s *spec) { s.KeyBinding.Required = new(false) },
		func(s *spec) { s.Issuers[0].Namespaces = []string{"shop"} },
		func(s *spec) { s.Issuers[0].MaxStatusAge = "30s" },
	}
	tokens := []func(*issue){
		func(o *issue) { o.Key = forged },
		func(o *issue) { o.Key = foreign },
		func(o *issue) { o.Issuer = "https://other.example" },
		func(o *issue) { o.Type = "https://example.com/other" },
		func(o *issue) { o.Subject = "system:serviceaccount:other:billing" },
		func(o *issue) { o.ExpiresAt = w.clock.Now().Add(time.Minute) },
		func(o *issue) { o.IssuedAt = w.clock.Now().Add(time.Minute) },
		func(o *issue) { o.Status = nil },
	}
	shown := [][]string{{"*"}, {"*"}, {"team"}, {"roles"}}
	calls := []string{"GET /", "POST /refunds?a=b", "POST /admin", "POST /a/../admin", "get /", "PUT /%61dmin"}
	statuses := []statuslist.Status{statuslist.Valid, statuslist.Valid, statuslist.Valid, statuslist.Valid, statuslist.Revoked, statuslist.Suspended}

	g, middleware := w.guard(), w.start(token, false)
	own, fallback, seen, fellBack := g.dial(), middleware.dial(), map[sdjwt.Reason]int{}, int64(0)
	const rounds, callers, callsEach = 16, 5, 4
	for round := range rounds {
		w.setPolicy(w.replica, some(random, policies, 5)...)
		var credentials []*testissuer.Credential
		for range callers {
			claims := sdjwt.Claims{"team": pick(random, []string{"shop", "shop", " é,\r\n"}), "roles": pick(random, [][]any{{"read"}, {"read", "refund"}})}
			credentials = append(credentials, w.corp.Issue(claims, some(random, tokens, 12)...))
			w.setStatus(credentials[len(credentials)-1], pick(random, statuses))
		}
		g.caughtUp()
		for _, c := range credentials {
			disclosing, audience := testissuer.Disclosing(pick(random, shown)...), testissuer.Audience+strings.Repeat("/", random.IntN(12)/11)
			to := func(o *sdjwt.PresentOptions) { o.Audience = audience }
			proof := own.prove(c, disclosing, to)
			for range callsEach {
				w.clock.Advance(time.Duration(random.IntN(12)) * time.Second)
				call, before := pick(random, calls), w.fellBack.Load()
				want, got := own.send(call, c.Present(disclosing, to), "X-Team: forged"), own.send(call, proof, "X-Team: forged")
				fellBack += w.fellBack.Load() - before
				if asked := fallback.send(call, fallback.prove(c, disclosing, to), "X-Team: forged"); got != want || asked != want {
					t.Fatalf("round %d, %s:\nthe verifier %+v\nthe guard    %+v\nthe fallback %+v", round, call, want, got, asked)
				}
				seen[want.reason]++
			}
		}
	}
	if t.Log(seen, fellBack); len(seen) < 11 || seen[valid] < 40 || fellBack > rounds*callers*callsEach/3 {
		t.Errorf("the calls show too little: %v, and %d fell back", seen, fellBack)
	}
}

func pick[T any](random *rand.Rand, choices []T) T { return choices[random.IntN(len(choices))] }

// some takes each choice with a chance of one in n.
func some[T any](random *rand.Rand, choices []T, n int) (taken []T) {
	for _, choice := range choices {
		if random.IntN(n) == 0 {
			taken = append(taken, choice)
		}
	}
	return taken
}
