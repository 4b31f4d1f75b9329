package policy

import (
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestEveryFormatPassesUnderItsOwnEntry(t *testing.T) {
	for _, format := range sdjwt.Formats() {
		t.Run(string(format), func(t *testing.T) {
			f := newFixture(t)
			f.corp.Format, f.corp.ISS = format, "did:web:sdjwt.example:shop:corp"
			f.publish(f.corp)
			p, presentation := f.policy("shop/p"), f.corp.Issue(testissuer.Claims()).Present()
			if pass := f.expect(p, presentation, nil); pass.Issuer.Format != format {
				t.Errorf("got %+v", pass.Issuer)
			}
			f.expect(p, presentation, sdjwt.Replayed)
		})
	}
}

func TestFields(t *testing.T) {
	type issue = sdjwt.IssueOptions
	only := func(s *spec) { s.Issuers[0].Namespaces = []string{"shop"} }
	withRule := func(text string) func(*spec) { return func(s *spec) { s.Rule = text } }
	subject := func(text string) func(*issue) { return func(o *issue) { o.Subject = text } }
	noStatus := func(o *issue) { o.Status = nil }
	for name, c := range map[string]struct {
		policy func(*spec)
		issue  func(*issue)
		want   error
	}{
		"exp is always required":          {nil, func(o *issue) { o.ExpiresAt = time.Time{} }, sdjwt.ClaimMissing},
		"iss must be the key's":           {nil, func(o *issue) { o.Issuer += "/" }, sdjwt.UntrustedIssuer},
		"iss must be there":               {nil, func(o *issue) { o.Issuer = "" }, sdjwt.UntrustedIssuer},
		"a listed type":                   {func(s *spec) { s.Types = []string{"x", testissuer.Type} }, nil, nil},
		"another type":                    {func(s *spec) { s.Types = []string{"x"} }, nil, sdjwt.WrongType},
		"a listed namespace":              {only, nil, nil},
		"a namespace with a longer name":  {only, subject("system:serviceaccount:shopping:billing"), sdjwt.UntrustedIssuer},
		"a sub that is no account":        {only, subject("shop:billing"), sdjwt.UntrustedIssuer},
		"no sub":                          {only, subject(""), sdjwt.ClaimMissing},
		"status if present":               {nil, noStatus, nil},
		"status required":                 {func(s *spec) { s.StatusCheck = v1alpha1.StatusRequired }, noStatus, sdjwt.StatusUnknown},
		"an index outside the list":       {nil, func(o *issue) { o.Status.Index = 1 << 30 }, sdjwt.StatusUnknown},
		"status ignored":                  {func(s *spec) { s.StatusCheck = v1alpha1.StatusIgnore }, func(o *issue) { o.Status.Index = 1 << 30 }, nil},
		"a required element":              {func(s *spec) { s.RequiredClaims = []string{"roles[?@=='refund']"} }, nil, nil},
		"a required element is absent":    {func(s *spec) { s.RequiredClaims = []string{"roles[?@=='admin']"} }, nil, sdjwt.ClaimMissing},
		"a rule sees the entry":           {withRule("issuer.issuerKeyRef.name == 'corp' && issuer.id == 'shop/corp' && issuer.issuer == claims.iss"), nil, nil},
		"object is null outside of pods":  {withRule("object == null"), nil, nil},
		"a rule about a pod needs one":    {withRule("object.spec.containers.all(c, false)"), nil, sdjwt.RuleFailed},
		"a rule reads an absent claim":    {withRule("claims.absent != 1"), nil, sdjwt.RuleFailed},
		"a rule gives no truth value":     {withRule("claims.team"), nil, sdjwt.RuleFailed},
		"a rule is past the cost limit":   {withRule(strings.Repeat("claims.roles.all(r, ", 20) + "r != ''" + strings.Repeat(")", 20)), nil, sdjwt.RuleFailed},
		"a rule that does not compile":    {withRule("claims.team =="), nil, sdjwt.PolicyInvalid},
		"a key of another namespace name": {func(s *spec) { s.Issuers[0].IssuerKeyRef.Namespace = "other" }, nil, sdjwt.UntrustedIssuer},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.expect(f.policy("shop/p", given(c.policy)...), f.corp.Issue(testissuer.Claims(), given(c.issue)...).Present(), c.want)
		})
	}
}

func given[T any](change func(*T)) []func(*T) {
	if change == nil {
		return nil
	}
	return []func(*T){change}
}

func TestChangesReachACachedCredential(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*fixture)
		want   error
	}{
		"just short of expiry": {func(f *fixture) { f.clock.Advance(time.Hour + 29*time.Second) }, nil},
		"expiry":               {func(f *fixture) { f.clock.Advance(time.Hour + 31*time.Second) }, sdjwt.Expired},
		"revocation":           {func(f *fixture) { f.corp.Statuses.Set(0, statuslist.Revoked) }, sdjwt.Revoked},
		"a rotation":           {func(f *fixture) { f.corp.Keys = append(f.corp.Keys, testissuer.NewKey(t)) }, nil},
		"a withdrawn key":      {func(f *fixture) { f.corp.Keys[0] = testissuer.NewKey(t) }, sdjwt.UntrustedIssuer},
		"another key with its id": {func(f *fixture) {
			key := testissuer.NewKey(t)
			key.ID, f.corp.Keys[0] = f.corp.Keys[0].ID, key
		}, sdjwt.BadSignature},
		"a changed policy": {func(f *fixture) { f.policy("shop/p", func(s *spec) { s.Rule = "false" }) }, sdjwt.RuleFailed},
		"a broken policy":  {func(f *fixture) { f.policy("shop/p", func(s *spec) { s.Rule = "(" }) }, sdjwt.PolicyInvalid},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			p, credential := f.policy("shop/p"), f.corp.Issue(testissuer.Claims())
			f.expect(p, credential.Present(), nil)
			c.change(f)
			f.publish(f.corp)
			f.expect(f.Get(p.Name), credential.Present(), c.want)
		})
	}
}

func TestAKeyThatClaimsAnothersIssuerGainsNothing(t *testing.T) {
	f := newFixture(t)
	impostor := f.issuer("evil", "corp")
	impostor.ISS, impostor.ListURI, impostor.Keys[0].ID = f.corp.ISS, f.corp.ListURI, f.corp.Keys[0].ID
	impostor.Statuses.Set(0, statuslist.Revoked)
	f.publish(impostor)
	impostor.Issue(testissuer.Claims()) // takes the revoked index
	forged, genuine := impostor.Issue(testissuer.Claims()), f.corp.Issue(testissuer.Claims())
	theirs := v1alpha1.TrustedIssuer{IssuerKeyRef: &v1alpha1.IssuerKeyRef{Namespace: "evil", Name: "corp"}}

	f.expect(f.policy("evil/p", trusting(theirs)), forged.Present(), nil) // its signature is now cached
	f.expect(f.policy("shop/p"), forged.Present(), sdjwt.BadSignature)
	both := f.policy("shop/both", func(s *spec) { s.Issuers = append([]v1alpha1.TrustedIssuer{theirs}, s.Issuers...) })
	for credential, want := range map[*testissuer.Credential]string{forged: "evil/corp", genuine: "shop/corp"} {
		if pass := f.expect(both, credential.Present(), nil); pass.Issuer.ID != want {
			t.Errorf("the verdict names %s, not %s", pass.Issuer.ID, want)
		}
	}
}

func TestOneIssuerInTwoFormats(t *testing.T) {
	f := newFixture(t)
	current := v1alpha1.TrustedIssuer{Issuer: f.corp.ISS, JWKS: f.corp.JWKS()}
	old, lenient := current, current
	old.Format, lenient.Typ = "sd-jwt-vc-2023", []string{"vc+sd-jwt"}
	f.corp.Format = sdjwt.FormatVC2023
	credential := f.corp.Issue(sdjwt.Claims{"team": "shop"}, func(o *sdjwt.IssueOptions) { o.Status = nil })
	f.expect(f.policy("shop/p", trusting(current)), credential.Present(), sdjwt.WrongType)
	f.expect(f.policy("shop/p", trusting(lenient)), credential.Present(), sdjwt.Malformed) // the typ passes; there is no vct
	f.expect(f.policy("shop/p", trusting(current, old)), credential.Present(), nil)
}

func TestStatusListObjects(t *testing.T) {
	revoked := statuslist.New(8)
	revoked.Set(0, statuslist.Revoked)
	for name, c := range map[string]struct {
		change func(*fixture, *v1alpha1.StatusListSpec)
		want   error
	}{
		"revoked before the key could sign": {func(_ *fixture, s *v1alpha1.StatusListSpec) { s.Statuses = revoked.Encode() }, sdjwt.Revoked},
		"revoked only in the signed list": {func(f *fixture, s *v1alpha1.StatusListSpec) {
			f.corp.Statuses = revoked
			s.Token = f.corp.List().Spec.Token
		}, sdjwt.Revoked},
		"signed by another key": {func(f *fixture, s *v1alpha1.StatusListSpec) { s.Token = f.issuer("shop", "corp").List().Spec.Token }, sdjwt.StatusUnknown},
		"signed for another address": {func(f *fixture, s *v1alpha1.StatusListSpec) {
			f.corp.ListURI += "1"
			s.Token = f.corp.List().Spec.Token
		}, sdjwt.StatusUnknown},
		"expired":           {func(f *fixture, _ *v1alpha1.StatusListSpec) { f.clock.Advance(25 * time.Hour) }, sdjwt.StatusUnknown},
		"of another key":    {func(_ *fixture, s *v1alpha1.StatusListSpec) { s.IssuerKeyName = "other" }, sdjwt.StatusUnknown},
		"at another host":   {func(_ *fixture, s *v1alpha1.StatusListSpec) { s.URI = strings.Replace(s.URI, "sdjwt", "x", 1) }, sdjwt.StatusUnknown},
		"of a later layout": {func(_ *fixture, s *v1alpha1.StatusListSpec) { s.Version = 2 }, sdjwt.StatusUnknown},
		"damaged":           {func(_ *fixture, s *v1alpha1.StatusListSpec) { s.Statuses = "" }, sdjwt.StatusUnknown},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			p, list := f.policy("shop/p"), f.corp.List()
			credential := f.corp.Issue(testissuer.Claims(), func(o *sdjwt.IssueOptions) { o.ExpiresAt = o.ExpiresAt.Add(48 * time.Hour) })
			f.expect(p, credential.Present(), nil)
			c.change(f, &list.Spec)
			f.env.Cluster.SetList(objects.List(list))
			f.expect(p, credential.Present(), c.want)
		})
	}
}

func TestAListFallsWithTheKeyThatSignedIt(t *testing.T) {
	f := newFixture(t)
	f.corp.Keys = append(f.corp.Keys, testissuer.NewKey(t))
	f.env.Cluster.SetKey(objects.Key(f.corp.Object()))
	p, credential := f.policy("shop/p"), f.corp.Issue(testissuer.Claims())
	f.expect(p, credential.Present(), nil)
	f.corp.Keys = f.corp.Keys[1:]
	f.env.Cluster.SetKey(objects.Key(f.corp.Object()))
	f.expect(p, credential.Present(), sdjwt.StatusUnknown)
}

func TestCheckNamesTheField(t *testing.T) {
	type entry = v1alpha1.TrustedIssuer
	private, _ := testissuer.NewKey(t).JWK()
	headers := func(m map[string]string) func(*spec) { return func(s *spec) { s.Headers = m } }
	for want, change := range map[string]func(*spec){
		"spec.rule: line 1":                       func(s *spec) { s.Rule = "claim.team == 'x'" },
		"spec.requiredClaims[1]":                  func(s *spec) { s.RequiredClaims = []string{"a", "b["} },
		"spec.audience":                           func(s *spec) { s.Audience = "" },
		"spec.leeway":                             func(s *spec) { s.Leeway = "soon" },
		"spec.keyBinding.maxAge":                  func(s *spec) { s.KeyBinding.MaxAge = "2h" },
		"spec.user: kubectl":                      func(s *spec) { s.User = &v1alpha1.UserMapping{Name: "sub"} },
		"spec.headers: content-length means":      headers(map[string]string{"content-length": "a"}),
		`spec.headers: "X\r\nY" must`:             headers(map[string]string{"X\r\nY": "a"}),
		"spec.headers: x-a is given twice":        headers(map[string]string{"X-A": "a", "x-a": "b"}),
		"spec.headers.X-A":                        headers(map[string]string{"X-A": "["}),
		"spec.issuers[0].jwks: keys[0]: it is a":  trusting(entry{Issuer: "x", JWKS: &v1alpha1.JWKS{Keys: []v1alpha1.JWK{{Raw: private}}}}),
		"spec.issuers[0].caBundle":                trusting(entry{Issuer: "x", CABundle: "LS0t"}),
		"spec.issuers[0].discover: the issuer":    trusting(entry{Issuer: "http://partner.example", Discover: true}),
		"spec.issuers[0].discover: only did:key":  trusting(entry{Issuer: "did:ebsi:z1", Discover: true}),
		"spec.issuers[0].discover: the DID is":    trusting(entry{Issuer: "did:key:z1", Discover: true}),
		"spec.issuers[0].issuer: the format ebsi": trusting(entry{Issuer: "https://partner.example", Format: "ebsi", Discover: true}),
	} {
		object := testissuer.New(t, "shop", "corp", time.Now).Policy("p")
		change(&object.Spec)
		if err := Check(objects.Policy(object)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
