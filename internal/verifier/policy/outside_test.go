package policy

import (
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A partner is an outside issuer with a site.
type partner struct {
	*testissuer.Issuer
	*testserver.Site
}

func (f *fixture) partner() partner {
	p := partner{f.issuer("partner", "key"), testserver.NewSite(f.t, f.authority)}
	p.ISS, p.ListURI = p.URL+"/tenant", p.URL+"/list"
	p.serveList()
	p.serveMetadata("jwt-vc-issuer")
	return p
}

func toJSON(value any) string {
	text, _ := json.Marshal(value)
	return string(text)
}

func (p partner) serveList() { p.Serve("/list", p.List().Spec.Token+"\n") }

func (p partner) serveMetadata(place string) {
	p.Serve("/.well-known/"+place+"/tenant", toJSON(map[string]any{"issuer": p.ISS, "jwks": p.JWKS()}))
}

func (p partner) discovered() func(*spec) {
	return trusting(v1alpha1.TrustedIssuer{Issuer: p.ISS, Format: v1alpha1.Format(p.Format), Discover: true})
}

func (p partner) inline() func(*spec) {
	return trusting(v1alpha1.TrustedIssuer{Issuer: p.ISS, JWKS: p.JWKS()})
}

func (p partner) present() string { return p.Issue(testissuer.Claims()).Present() }

func (p partner) expectRequests(t *testing.T, want int) {
	t.Helper()
	if got := p.Requests(); got != want {
		t.Fatalf("the site got %d requests, want %d", got, want)
	}
}

func TestWaysToDiscoverKeys(t *testing.T) {
	const current = "/.well-known/jwt-vc-issuer/tenant"
	for name, c := range map[string]struct {
		arrange func(*fixture, partner)
		want    error
	}{
		"metadata":      {func(*fixture, partner) {}, nil},
		"a final slash": {func(_ *fixture, p partner) { p.ISS += "/"; p.serveMetadata("jwt-vc-issuer") }, nil},
		"the address of 2023": {func(_ *fixture, p partner) {
			p.Handle(current, http.NotFound)
			p.serveMetadata("jwt-issuer")
		}, nil},
		"jwks_uri": {func(_ *fixture, p partner) {
			p.Serve(current, toJSON(map[string]any{"issuer": p.ISS, "jwks_uri": p.URL + "/keys"}))
			p.Serve("/keys", toJSON(p.JWKS()))
		}, nil},
		"metadata of another issuer": {func(_ *fixture, p partner) {
			p.Serve(current, toJSON(map[string]any{"issuer": p.URL, "jwks": p.JWKS()}))
		}, sdjwt.Unavailable},
		"both jwks and jwks_uri": {func(_ *fixture, p partner) {
			p.Serve(current, toJSON(map[string]any{"issuer": p.ISS, "jwks": p.JWKS(), "jwks_uri": p.URL + "/keys"}))
			p.Serve("/keys", toJSON(p.JWKS()))
		}, sdjwt.Unavailable},
		"the document of another DID": {func(_ *fixture, p partner) { p.serveDID("", nil); p.ISS = strings.Replace(p.ISS, "%3A", "%3a", 1) }, sdjwt.Unavailable},
		"did:key":                     {func(_ *fixture, p partner) { p.ISS, _ = did.FromKey(p.Signer().Public().Key) }, nil},
		"did:jwk":                     {func(_ *fixture, p partner) { p.ISS = "did:jwk:" + jose.Encode(p.JWKS().Keys[0].Raw) }, nil},
		"another's did:key":           {func(f *fixture, p partner) { p.ISS, _ = did.FromKey(f.corp.Signer().Public().Key) }, sdjwt.BadSignature},
		"the did:web of another cluster's IssuerKey": {func(f *fixture, p partner) {
			p.Format, p.ISS = sdjwt.FormatEBSI, "did:web:"+url.QueryEscape(strings.TrimPrefix(p.URL, "https://"))+":partner:key"
			f.publish(p.Issuer)
			p.Serve("/partner/key/did.json", toJSON(f.env.Cluster.Key(bundle.Name{Namespace: "partner", Name: "key"}).DIDDocument()))
		}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			p := f.partner()
			c.arrange(f, p)
			f.expect(f.policy("shop/p", p.discovered()), p.present(), c.want)
		})
	}
}

func TestUnknownKeyIDsCauseNoFloodOfFetches(t *testing.T) {
	f := newFixture(t)
	p := f.partner()
	policy := f.policy("shop/p", p.discovered())
	f.expect(policy, p.present(), nil)
	p.expectRequests(t, 2)
	f.clock.Advance(fetch.RetryAfter)
	for range 50 {
		p.Keys = append(p.Keys[:1], testissuer.NewKey(t))
		f.expect(policy, p.present(), sdjwt.UntrustedIssuer)
	}
	p.expectRequests(t, 3)

	p.serveMetadata("jwt-vc-issuer")
	f.clock.Advance(fetch.RetryAfter)
	f.expect(policy, p.present(), nil)
}

func TestDiscoveredKeysAreNotKeptPastTheirTime(t *testing.T) {
	f := newFixture(t)
	p := f.partner()
	policy, credential := f.policy("shop/p", p.discovered()), p.Issue(testissuer.Claims())
	f.expect(policy, credential.Present(), nil)
	p.Serve("/.well-known/jwt-vc-issuer/tenant", "down for repairs")
	f.clock.Advance(5 * time.Minute)
	f.expect(policy, credential.Present(), sdjwt.Unavailable)
	p.Keys[0] = testissuer.NewKey(t)
	p.serveMetadata("jwt-vc-issuer")
	f.clock.Advance(fetch.RetryAfter)
	f.expect(policy, credential.Present(), sdjwt.UntrustedIssuer)
}

func TestATokenThatHasNotVerifiedStartsNoFetch(t *testing.T) {
	f := newFixture(t)
	p, trusted := f.partner(), f.partner()
	f.expect(f.policy("shop/p", trusted.discovered()), p.present(), sdjwt.UntrustedIssuer)
	trusted.expectRequests(t, 0)

	policy, credential := f.policy("shop/p", p.inline()), p.Issue(testissuer.Claims())
	forger := testissuer.NewKey(t)
	forger.ID = p.Signer().ID
	f.expect(policy, p.Issue(testissuer.Claims(), func(o *sdjwt.IssueOptions) { o.Key = forger }).Present(), sdjwt.BadSignature)
	f.expect(policy, credential.Present(testissuer.Unbound), sdjwt.KeyBindingMissing)
	f.expect(f.policy("shop/p"), f.corp.Issue(testissuer.Claims(), func(o *sdjwt.IssueOptions) { o.Status.URI = p.ListURI }).Present(), sdjwt.StatusUnknown)
	p.expectRequests(t, 0)
}

func TestAFetchedListIsKeptForItsTTL(t *testing.T) {
	f := newFixture(t)
	p := f.partner()
	policy, credential := f.policy("shop/p", p.inline()), p.Issue(testissuer.Claims())
	f.expect(policy, credential.Present(), nil)
	p.Statuses.Set(credential.Index, statuslist.Revoked)
	p.serveList()
	f.clock.Advance(59 * time.Second)
	f.expect(policy, credential.Present(), nil)
	p.expectRequests(t, 1)
	f.clock.Advance(time.Second)
	f.expect(policy, credential.Present(), sdjwt.Revoked)
}

func TestUnusableFetchedLists(t *testing.T) {
	for cause, arrange := range map[string]func(partner){
		"404":                     func(p partner) { p.Handle("/list", http.NotFound) },
		"not a JWT":               func(p partner) { p.Serve("/list", "<html>") },
		"not signed by":           func(p partner) { p.Keys[0] = testissuer.NewKey(t); p.serveList() },
		"not the address":         func(p partner) { p.ListURI += "2"; p.serveList() },
		"size limit":              func(p partner) { p.Serve("/list", strings.Repeat("x", 5<<20)) },
		"inflates past the limit": func(p partner) { p.Statuses = statuslist.New(4*statuslist.MaxSize + 4); p.serveList() },
	} {
		f := newFixture(t)
		p := f.partner()
		policy, presentation := f.policy("shop/p", p.inline()), p.present()
		arrange(p)
		_, err := policy.Judge(t.Context(), Request{Presentation: presentation})
		if text := fmt.Sprint(err); !strings.HasPrefix(text, "StatusUnknown") || !strings.Contains(text, cause) {
			t.Errorf("got %v, want %s", err, cause)
		}
	}
}

func TestOneTenantsListIsNotAnothers(t *testing.T) {
	f := newFixture(t)
	p := f.partner()
	impostor := partner{f.issuer("evil", "key"), p.Site}
	impostor.ISS, impostor.ListURI = p.ISS, p.ListURI
	f.expect(f.policy("evil/p", impostor.inline()), impostor.present(), sdjwt.StatusUnknown)
	f.expect(f.policy("shop/p", p.inline()), p.present(), nil)
	f.expect(f.policy("shop/other", impostor.inline()), impostor.present(), sdjwt.StatusUnknown)
}

func TestCertificateChains(t *testing.T) {
	const issuer = "https://partner.example"
	own, _ := url.Parse(issuer)
	root := testserver.NewAuthority(t, nil)
	intermediate := testserver.NewAuthority(t, root)
	named := func(name string) x509.Certificate { return x509.Certificate{DNSNames: []string{name}} }
	for name, c := range map[string]struct {
		leaf   x509.Certificate
		signer *testserver.Authority
		iss    string
		after  time.Duration
		want   error
	}{
		"a URI name":         {x509.Certificate{URIs: []*url.URL{own}}, intermediate, issuer, 0, nil},
		"a DNS name":         {named("partner.example"), intermediate, issuer, 0, nil},
		"no iss":             {named("partner.example"), root, "", 0, nil},
		"another iss":        {named("partner.example"), root, issuer + "2", 0, sdjwt.UntrustedIssuer},
		"another's leaf":     {named("other.example"), root, issuer, 0, sdjwt.UntrustedIssuer},
		"a wildcard":         {named("*.example"), root, issuer, 0, sdjwt.UntrustedIssuer},
		"a self-signed leaf": {named("partner.example"), nil, issuer, 0, sdjwt.UntrustedIssuer},
		"an expired leaf":    {named("partner.example"), root, issuer, 25 * time.Hour, sdjwt.UntrustedIssuer},
		"a key to encrypt":   {x509.Certificate{URIs: []*url.URL{own}, KeyUsage: x509.KeyUsageKeyAgreement}, root, issuer, 0, sdjwt.UntrustedIssuer},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.clock.Advance(c.after)
			p := f.partner()
			p.ISS, p.Keys[0] = c.iss, certified(t, c.signer, c.leaf)
			p.Keys[0].Certificates = append(p.Keys[0].Certificates, intermediate.Certificate.Raw)
			p.serveList()
			f.expect(f.policy("shop/p", trusting(v1alpha1.TrustedIssuer{Issuer: issuer, CABundle: string(root.PEM())})), p.present(), c.want)
		})
	}
}

func certified(t *testing.T, authority *testserver.Authority, template x509.Certificate) *sdjwt.PrivateKey {
	leaf, key := authority.Sign(t, &template)
	return &sdjwt.PrivateKey{Signer: key, Algorithm: sdjwt.ES256, Certificates: [][]byte{leaf.Raw}}
}

func TestWhoSignsAListUnderACABundle(t *testing.T) {
	root := testserver.NewAuthority(t, nil)
	own := x509.Certificate{DNSNames: []string{"partner.example"}}
	key := certified(t, root, own)
	for signer, want := range map[*sdjwt.PrivateKey]error{
		certified(t, root, own):                      nil,
		{Signer: key.Signer, Algorithm: sdjwt.ES256}: nil,
		testissuer.NewKey(t):                         sdjwt.StatusUnknown,
		certified(t, root, x509.Certificate{DNSNames: []string{"other.example"}}): sdjwt.StatusUnknown,
	} {
		f := newFixture(t)
		p := f.partner()
		p.ISS, p.Keys[0] = "https://partner.example", signer
		p.serveList()
		p.Keys[0] = key
		f.expect(f.policy("shop/p", trusting(v1alpha1.TrustedIssuer{Issuer: p.ISS, CABundle: string(root.PEM())})), p.present(), want)
	}
}

func TestACachedListFallsWithTheKeyThatSignedIt(t *testing.T) {
	f := newFixture(t)
	p := f.partner()
	p.Keys = append(p.Keys, testissuer.NewKey(t))
	p.serveMetadata("jwt-vc-issuer")
	policy, credential := f.policy("shop/p", p.discovered()), p.Issue(testissuer.Claims())
	f.expect(policy, credential.Present(), nil)
	f.clock.Advance(5*time.Minute - time.Second)
	f.expect(policy, credential.Present(), nil) // the list is fetched anew, and the keys are about to be
	p.Keys = p.Keys[1:]
	p.serveMetadata("jwt-vc-issuer")
	f.clock.Advance(time.Second)
	f.expect(policy, credential.Present(), sdjwt.StatusUnknown)

	p.serveList()
	f.clock.Advance(fetch.RetryAfter)
	f.expect(policy, credential.Present(), nil)
}
