package policy

import (
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/net/http/httpguts"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestHeaders(t *testing.T) {
	f := newFixture(t)
	p := f.policy("shop/p", func(s *spec) { s.Headers = map[string]string{"x-claim": "claim"} })
	for _, c := range []struct {
		claim any
		want  string
	}{
		{"shop floor", "shop floor"},
		{nil, ""},
		{12345678901234567, "12345678901234567"},
		{[]any{"read", true}, "read,true"},
		{"read,admin", "read%2Cadmin"},
		{"x\r\nX-Admin: 1", "x%0D%0AX-Admin: 1"},
		{" Zoë 100% ", "%20Zo%C3%AB 100%25%20"},
		{map[string]any{"a": 1, "b": 2}, `{"a":1%2C"b":2}`},
	} {
		pass := f.expectOf(p, Request{Presentation: f.corp.Issue(sdjwt.Claims{"claim": c.claim}).Present(), WantHeaders: true}, nil)
		if !slices.Equal(pass.Headers, []Header{{"X-Claim", c.want}}) {
			t.Errorf("got %q, want %q", pass.Headers, c.want)
		}
	}
	long := f.corp.Issue(sdjwt.Claims{"claim": strings.Repeat("x", maxHeaderBytes)}).Present()
	f.expectOf(p, Request{Presentation: long, WantHeaders: true}, sdjwt.LimitExceeded)
	f.expect(p, long, nil) // the refusal used nothing up
}

func FuzzHeaderText(f *testing.F) {
	f.Add(" a,b\r\n%41\x00é ")
	f.Fuzz(func(t *testing.T, claim string) {
		text := headerText(claim)
		back, err := url.PathUnescape(text)
		if err != nil || back != claim || !httpguts.ValidHeaderFieldValue(text) || strings.Contains(text, ",") || strings.TrimSpace(text) != text {
			t.Fatalf("%q became %q", claim, text)
		}
	})
}

func TestUsers(t *testing.T) {
	f := newFixture(t)
	mapped := func(s *spec) {
		s.KeyBinding.SingleUse, s.StatusCheck, s.User = new(false), v1alpha1.StatusIgnore, &v1alpha1.UserMapping{Name: "name", Groups: "groups"}
	}
	review := func(p *Policy, claims sdjwt.Claims, want error) *Pass {
		t.Helper()
		return f.expectOf(p, Request{Presentation: f.corp.Issue(claims).Present(), WantUser: true}, want)
	}
	p := f.policy("shop/p", mapped)
	got := review(p, sdjwt.Claims{"name": "system:admin", "groups": []any{"system:masters", "dev"}}, nil).User
	if diff := cmp.Diff(User{"sdjwt:shop/corp#system:admin", []string{"sdjwt:shop/corp#system:masters", "sdjwt:shop/corp#dev"}}, got); diff != "" {
		t.Error(diff)
	}
	for _, claims := range []sdjwt.Claims{{"groups": "dev"}, {"name": ""}, {"name": 1}, {"name": []any{"a"}}, {"name": "a\n"}, {"name": "a "}, {"name": "a", "groups": []any{1}}} {
		review(p, claims, sdjwt.ClaimMissing)
	}
	review(f.policy("shop/nouser"), testissuer.Claims(), sdjwt.PolicyInvalid)

	f.corp.ISS = "shop/corp#x"
	outside := f.policy("evil/p", mapped, trusting(v1alpha1.TrustedIssuer{Issuer: f.corp.ISS, JWKS: f.corp.JWKS()}))
	if got := review(outside, sdjwt.Claims{"name": "a"}, nil).User; got.Name != "sdjwt:evil/p/shop/corp%23x#a" || got.Groups != nil {
		t.Errorf("got %+v", got)
	}
}
