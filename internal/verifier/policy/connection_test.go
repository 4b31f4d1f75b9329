package policy

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const ownNonce = "tls:own"

func (f *fixture) setStatus(c *testissuer.Credential, status statuslist.Status) {
	f.corp.Statuses.Set(c.Index, status)
	f.env.Cluster.SetList(objects.List(f.corp.List()))
}

func (f *fixture) replaceKey() {
	f.corp.Keys = []*sdjwt.PrivateKey{testissuer.NewKey(f.t)}
	f.publish(f.corp)
}

func TestAConnectionsProofPassesOnlyThere(t *testing.T) {
	f := newFixture(t)
	p, credential, own := f.policy("shop/p"), f.corp.Issue(testissuer.Claims()), &Connection{Nonce: ownNonce}
	proof := credential.Present(testissuer.WithNonce(ownNonce))
	f.clock.Advance(10 * time.Minute) // past maxAge
	first := f.expectOf(p, Request{Presentation: proof, Connection: own}, nil)
	again := f.expectOf(p, Request{Presentation: proof, Connection: own}, nil)
	if first.Claims["marked"] = true; again.Claims["marked"] == nil {
		t.Error("the presentation was verified twice")
	}

	proof = credential.Present(testissuer.WithNonce(ownNonce))
	for name, r := range map[string]Request{
		"another connection":   {Presentation: proof, Connection: &Connection{Nonce: "tls:other"}},
		"one without TLS 1.3":  {Presentation: proof, Connection: &Connection{}},
		"no connection":        {Presentation: proof},
		"a nonce on demand":    {Presentation: proof, Nonce: ownNonce},
		"a proof of one's own": {Presentation: credential.Present(), Connection: own},
	} {
		if _, err := p.Judge(t.Context(), r); !errors.Is(err, sdjwt.KeyBindingInvalid) || !strings.Contains(err.Error(), "--proof single-use") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// Each case is judged three ways: on a connection that remembers the proof, in a guard, and as a running call.
func TestWhatChangesAfterAProofHasPassed(t *testing.T) {
	type credential = *testissuer.Credential
	edit := func(change func(*spec)) func(*fixture, credential) {
		return func(f *fixture, _ credential) { f.policy("shop/p", change) }
	}
	wait := func(d time.Duration) func(*fixture, credential) {
		return func(f *fixture, _ credential) { f.clock.Advance(d) }
	}
	const life = time.Hour + 30*time.Second
	for name, c := range map[string]struct {
		change                   func(*fixture, credential)
		call, inAGuard, whenOpen error
	}{
		"the last second": {wait(life - time.Second), nil, nil, nil},
		"expired":         {wait(life), sdjwt.Expired, sdjwt.Expired, nil},
		"clock set back":  {wait(-time.Minute), sdjwt.NotYetValid, sdjwt.NotYetValid, nil},
		"revoked":         {func(f *fixture, c credential) { f.setStatus(c, statuslist.Revoked) }, sdjwt.Revoked, sdjwt.Revoked, sdjwt.Revoked},
		"suspended":       {func(f *fixture, c credential) { f.setStatus(c, statuslist.Suspended) }, sdjwt.Suspended, sdjwt.Suspended, sdjwt.Suspended},
		"key withdrawn":   {func(f *fixture, _ credential) { f.replaceKey() }, sdjwt.UntrustedIssuer, ErrUndecided, sdjwt.UntrustedIssuer},
		"key deleted": {
			func(f *fixture, _ credential) { f.env.Cluster.DeleteKey(bundle.Name{Namespace: "shop", Name: "corp"}) },
			sdjwt.UntrustedIssuer, ErrUndecided, sdjwt.UntrustedIssuer,
		},
		"list deleted": {
			func(f *fixture, _ credential) {
				f.env.Cluster.DeleteList(bundle.Name{Namespace: "shop", Name: "corp-0"})
			},
			sdjwt.StatusUnknown, ErrUndecided, nil,
		},
		"expired, and then revoked": {func(f *fixture, c credential) { f.clock.Advance(life); f.setStatus(c, statuslist.Revoked) }, sdjwt.Expired, sdjwt.Expired, sdjwt.Revoked},
		"expired, and then forgotten": {func(f *fixture, c credential) {
			f.clock.Advance(time.Hour + 5*time.Minute)
			f.setStatus(c, statuslist.Revoked)
		}, sdjwt.Expired, sdjwt.Expired, nil},
		"expired, and its key retired": {func(f *fixture, _ credential) { f.clock.Advance(life); f.replaceKey() }, sdjwt.UntrustedIssuer, ErrUndecided, nil},
		"expired, and a new rule": {
			func(f *fixture, _ credential) {
				f.clock.Advance(life)
				f.policy("shop/p", func(s *spec) { s.Rule = "false" })
			},
			sdjwt.Expired, sdjwt.Expired, sdjwt.RuleFailed,
		},
		"list deleted, and a new rule": {
			func(f *fixture, _ credential) {
				f.env.Cluster.DeleteList(bundle.Name{Namespace: "shop", Name: "corp-0"})
				f.policy("shop/p", func(s *spec) { s.Rule = "false" })
			},
			sdjwt.StatusUnknown, ErrUndecided, sdjwt.RuleFailed,
		},
		"a new rule":       {edit(func(s *spec) { s.Rule = "request.method == 'PUT'" }), sdjwt.RuleFailed, sdjwt.RuleFailed, sdjwt.RuleFailed},
		"an audited rule":  {edit(func(s *spec) { s.Rule, s.Mode = "false", v1alpha1.ModeAudit }), sdjwt.RuleFailed, sdjwt.RuleFailed, nil},
		"a new claim":      {edit(func(s *spec) { s.RequiredClaims = []string{"absent"} }), sdjwt.ClaimMissing, sdjwt.ClaimMissing, sdjwt.ClaimMissing},
		"another audience": {edit(func(s *spec) { s.Audience = "x" }), sdjwt.KeyBindingInvalid, sdjwt.KeyBindingInvalid, sdjwt.KeyBindingInvalid},
		"an outside issuer": {
			func(f *fixture, _ credential) {
				f.policy("shop/p", trusting(v1alpha1.TrustedIssuer{Issuer: f.corp.ISS, JWKS: f.corp.JWKS()}), func(s *spec) { s.StatusCheck = v1alpha1.StatusIgnore })
			},
			nil, ErrUndecided, nil,
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			credential, p := f.corp.Issue(testissuer.Claims()), f.policy("shop/p")
			r := Request{Presentation: credential.Present(testissuer.WithNonce(ownNonce)), Connection: &Connection{Nonce: ownNonce}, Call: &Call{"GET", "/"}}
			f.expectOf(p, r, nil)
			c.change(f, credential)
			p = f.Get(p.Name)
			f.expectOf(p, r, c.call)
			if err := p.Recheck(t.Context(), r); !errors.Is(err, c.whenOpen) {
				t.Errorf("as a running call: got %v, want %v", err, c.whenOpen)
			}
			f.env.Partial = true
			f.expectOf(p, r, c.inAGuard)
		})
	}
}

func TestMaxStaleness(t *testing.T) {
	f := newFixture(t)
	age := time.Minute
	f.env.Age = func() time.Duration { return age }
	limited, unlimited := f.policy("shop/p", func(s *spec) { s.MaxStaleness = "1m" }), f.policy("shop/q")
	credential := f.corp.Issue(testissuer.Claims())
	f.expect(limited, credential.Present(), nil)
	age++
	f.expect(limited, credential.Present(), sdjwt.Unavailable)
	f.expect(unlimited, credential.Present(), nil)
}

func TestARestoredClusterMayGiveAGenerationAnotherSpec(t *testing.T) {
	f := newFixture(t)
	f.policy("shop/p")
	f.generation--
	f.expect(f.policy("shop/p", func(s *spec) { s.Rule = "false" }), f.corp.Issue(testissuer.Claims()).Present(), sdjwt.RuleFailed)
}
