package policy

import (
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestABindingIsGoodOnceInANamespace(t *testing.T) {
	f := newFixture(t)
	presentation := f.corp.Issue(testissuer.Claims()).Present()
	f.expect(f.policy("shop/strict", func(s *spec) { s.Rule = "false" }), presentation, sdjwt.RuleFailed)
	f.expect(f.policy("other/p"), testissuer.Twin(t, presentation), nil)

	p := f.policy("shop/p")
	f.expect(p, presentation, nil) // neither of those used it up
	f.expect(p, presentation, sdjwt.Replayed)
	f.expect(p, testissuer.Twin(t, presentation), sdjwt.Replayed)
	f.expect(f.policy("shop/sibling"), presentation, sdjwt.Replayed)
	f.expect(f.policy("shop/many", func(s *spec) { s.KeyBinding.SingleUse = new(false) }), presentation, nil)
}

func patient(s *spec) { s.KeyBinding.MaxAge = "1h" }

func TestPoliciesWithDifferentAgesShareRecords(t *testing.T) {
	f := newFixture(t)
	short, long := f.policy("shop/short"), f.policy("shop/long", patient)
	credential := f.corp.Issue(testissuer.Claims())
	used, unused := credential.Present(), credential.Present()
	f.expect(short, used, nil)
	f.clock.Advance(50 * time.Minute)
	f.expect(short, unused, sdjwt.KeyBindingInvalid)
	f.expect(long, used, sdjwt.Replayed)
	f.expect(long, unused, nil)
}

func TestRaisingMaxAgeRevivesNothing(t *testing.T) {
	f := newFixture(t)
	presentation := f.corp.Issue(testissuer.Claims()).Present()
	f.expect(f.policy("shop/p"), presentation, nil)
	f.clock.Advance(50 * time.Minute)
	f.expect(f.policy("shop/p", patient), presentation, sdjwt.Replayed)
}

func TestACallersNonce(t *testing.T) {
	f := newFixture(t)
	credential := f.corp.Issue(testissuer.Claims())
	bound, unbound := credential.Present(testissuer.WithNonce("n")), credential.Present(testissuer.Unbound)
	optional := func(s *spec) { s.KeyBinding.Required = new(false) }

	p := f.policy("shop/p", optional)
	f.expect(p, unbound, nil)
	f.expectOf(p, Request{Presentation: unbound, Nonce: "n"}, sdjwt.KeyBindingMissing)
	f.expectOf(p, Request{Presentation: bound, Nonce: "m"}, sdjwt.KeyBindingInvalid)
	f.expectOf(p, Request{Presentation: bound, Nonce: "n"}, nil)
	f.expectOf(p, Request{Presentation: bound, Nonce: "n"}, sdjwt.Replayed)
	f.expectOf(f.policy("shop/p", optional, func(s *spec) { s.Audience = "" }), Request{Presentation: bound, Nonce: "n"}, sdjwt.PolicyInvalid)
}

func TestAPodsPresentation(t *testing.T) {
	f := newFixture(t)
	p := f.policy("shop/p", func(s *spec) { s.Rule = "object == null || object.spec.containers.all(c, c.image in claims.images)" })
	const nonce = "admit:shop/default"
	presentation := f.corp.Issue(sdjwt.Claims{"images": []any{"good"}}).Present(testissuer.WithNonce(nonce))
	f.expect(p, presentation, sdjwt.KeyBindingInvalid)
	f.expectOf(p, Request{Presentation: presentation, Nonce: nonce}, sdjwt.KeyBindingInvalid)

	admit := func(namespace, field string, value any, want error) {
		t.Helper()
		podSpec := map[string]any{"containers": []any{map[string]any{"image": "good"}}}
		podSpec[field] = value
		f.expectOf(p, Request{Presentation: presentation, Pod: &Pod{namespace, map[string]any{"spec": podSpec}}}, want)
	}
	f.clock.Advance(50 * time.Minute)
	for _, field := range []string{"containers", "initContainers", "ephemeralContainers"} {
		admit("shop", field, []any{map[string]any{"image": "good"}}, nil)
		admit("shop", field, []any{map[string]any{"image": "bad"}}, sdjwt.RuleFailed)
	}
	admit("shop", "serviceAccountName", "admin", sdjwt.KeyBindingInvalid)
	admit("other", "serviceAccountName", "default", sdjwt.KeyBindingInvalid)
	f.clock.Advance(time.Hour)
	admit("shop", "serviceAccountName", "default", sdjwt.Expired)
}
