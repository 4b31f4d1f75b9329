package policy

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const metadataPath = "/.well-known/jwt-vc-issuer/tenant"

// signList returns the issuer's list with no exp.
func signList(t *testing.T, issuer *testissuer.Issuer, issuedAt time.Time, ttl time.Duration) string {
	text, err := (&statuslist.Token{List: issuer.Statuses, URI: issuer.ListURI, IssuedAt: issuedAt, TTL: ttl}).Sign(issuer.Signer())
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func (p partner) serveWith(path, cacheControl, document string) {
	p.Handle(path, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", cacheControl)
		_, _ = io.WriteString(w, document)
	})
}

// A keySite publishes a partner's present keys in one of the ways that are discovered.
type keySite func(p partner, cacheControl string)

var keySites = map[string]keySite{
	"metadata": func(p partner, cacheControl string) {
		p.serveWith(metadataPath, cacheControl, toJSON(map[string]any{"issuer": p.ISS, "jwks": p.JWKS()}))
	},
	"jwks_uri": func(p partner, cacheControl string) {
		p.Serve(metadataPath, toJSON(map[string]any{"issuer": p.ISS, "jwks_uri": p.URL + "/keys"}))
		p.serveWith("/keys", cacheControl, toJSON(p.JWKS()))
	},
	"the metadata that leads to jwks_uri": func(p partner, cacheControl string) {
		p.serveWith(metadataPath, cacheControl, toJSON(map[string]any{"issuer": p.ISS, "jwks_uri": p.URL + "/keys"}))
		p.Serve("/keys", toJSON(p.JWKS()))
	},
	"did:web": func(p partner, cacheControl string) { p.serveDID(cacheControl, nil) },
}

// serveDID makes the partner a did:web whose one method has more members.
func (p partner) serveDID(cacheControl string, more map[string]any) {
	p.ISS = "did:web:" + url.QueryEscape(strings.TrimPrefix(p.URL, "https://"))
	method := map[string]any{"id": "#" + p.Signer().ID, "publicKeyJwk": p.Signer().Public()}
	for name, value := range more {
		method[name] = value
	}
	p.serveWith("/.well-known/did.json", cacheControl, toJSON(map[string]any{"id": p.ISS, "assertionMethod": []any{method}}))
}

func TestTheAgeOfAStatusList(t *testing.T) {
	const year, leeway = 365 * 24 * time.Hour, 30 * time.Second
	const ahead, old = "StatusUnknown: the status list is dated in the future", "StatusUnknown: the status list was signed at"
	for name, c := range map[string]struct {
		age    time.Duration
		maxAge v1alpha1.Duration
		want   string
	}{
		"a year ahead":              {-year, "", ahead},
		"a year ahead of a limit":   {-year, "1d", ahead},
		"just past the leeway":      {-leeway - time.Second, "", ahead},
		"ahead within the leeway":   {-leeway, "", ""},
		"two years with no limit":   {2 * year, "", ""},
		"two years with a limit":    {2 * year, "1d", old},
		"at the limit":              {24*time.Hour + leeway, "1d", ""},
		"a second beyond the limit": {24*time.Hour + leeway + time.Second, "1d", old},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			p, own := f.partner(), f.corp.List()
			p.Serve("/list", signList(t, p.Issuer, f.clock.Now().Add(-c.age), 0))
			own.Spec.Token = signList(t, f.corp, f.clock.Now().Add(-c.age), 0)
			f.env.Cluster.SetList(objects.List(own))
			limit := func(s *spec) { s.Issuers[0].MaxStatusAge = c.maxAge }
			f.expectText(f.policy("shop/p", p.inline(), limit), p.present(), c.want)
			f.expectText(f.policy("shop/p", limit), f.corp.Issue(testissuer.Claims()).Present(), c.want)
		})
	}
}

func TestAListThatIsOutOfDateIsFetchedAgainWithinItsTTL(t *testing.T) {
	for _, age := range []time.Duration{-time.Hour, time.Hour} {
		f := newFixture(t)
		p := f.partner()
		policy := f.policy("shop/p", p.inline(), func(s *spec) { s.Issuers[0].MaxStatusAge = "10m" })
		p.Serve("/list", signList(t, p.Issuer, f.clock.Now().Add(-age), time.Hour))
		f.expect(policy, p.present(), sdjwt.StatusUnknown)
		p.serveList()
		f.clock.Advance(fetch.RetryAfter)
		f.expect(policy, p.present(), nil)
	}
}

func TestAListThatIsSignedOnRequestIsNotInTheFuture(t *testing.T) {
	f := newFixture(t)
	p := f.partner()
	p.Handle("/list", func(w http.ResponseWriter, _ *http.Request) {
		f.clock.Advance(time.Second)
		_, _ = io.WriteString(w, p.List().Spec.Token)
	})
	f.expect(f.policy("shop/p", p.inline(), func(s *spec) { s.Leeway = "0s" }), p.present(), nil)
}

func TestAListsTTLOutranksItsHeaders(t *testing.T) {
	for ttl, life := range map[time.Duration]time.Duration{0: 20 * time.Second, time.Minute: time.Minute} {
		f := newFixture(t)
		p := f.partner()
		policy, credential := f.policy("shop/p", p.inline()), p.Issue(testissuer.Claims())
		p.serveWith("/list", "max-age=20", signList(t, p.Issuer, f.clock.Now(), ttl))
		f.expect(policy, credential.Present(), nil)
		p.Statuses.Set(credential.Index, statuslist.Revoked)
		p.serveList()
		f.clock.Advance(life - 1)
		f.expect(policy, credential.Present(), nil)
		f.clock.Advance(1)
		f.expect(policy, credential.Present(), sdjwt.Revoked)
	}
}

func TestKeysAreKeptNoLongerThanTheirAnswerAllows(t *testing.T) {
	for way, publish := range keySites {
		for cacheControl, life := range map[string]time.Duration{"max-age=30": 30 * time.Second, "no-store": time.Second, "max-age=86400": 5 * time.Minute} {
			t.Run(way+", "+cacheControl, func(t *testing.T) {
				f := newFixture(t)
				p := f.partner()
				publish(p, cacheControl)
				policy, credential := f.policy("shop/p", p.discovered()), p.Issue(testissuer.Claims())
				f.expect(policy, credential.Present(), nil)
				p.Keys[0] = testissuer.NewKey(t)
				publish(p, cacheControl)
				f.clock.Advance(life - 1)
				f.expect(policy, credential.Present(), nil)
				f.clock.Advance(1)
				f.expect(policy, credential.Present(), sdjwt.UntrustedIssuer)
			})
		}
	}
}

func TestASlowIssuerThatAllowsNoCachingIsAskedForItsKeysOnceInAVerdict(t *testing.T) {
	f := newFixture(t)
	p := f.partner()
	for path, document := range map[string]string{
		metadataPath: toJSON(map[string]any{"issuer": p.ISS, "jwks": p.JWKS()}), "/list": signList(t, p.Issuer, f.clock.Now(), time.Minute),
	} {
		p.Handle(path, func(w http.ResponseWriter, _ *http.Request) {
			f.clock.Advance(2 * time.Second)
			w.Header().Set("Cache-Control", "no-store")
			_, _ = io.WriteString(w, document)
		})
	}
	policy := f.policy("shop/p", p.discovered())
	f.expect(policy, p.present(), nil)
	p.expectRequests(t, 2)
	for range 3 {
		f.expect(policy, p.present(), nil)
	}
	p.expectRequests(t, 3)
}

func TestANewKeyIsNoticedWithoutANewKeyID(t *testing.T) {
	for way, publish := range keySites {
		for name, c := range map[string]struct {
			kid       string
			algorithm sdjwt.Algorithm
			refusal   error
		}{
			"the same kid": {"key-1", sdjwt.ES256, sdjwt.BadSignature}, "no kid": {"", sdjwt.ES256, sdjwt.BadSignature},
			"another algorithm": {"key-1", sdjwt.EdDSA, sdjwt.BadAlgorithm},
		} {
			t.Run(way+", "+name, func(t *testing.T) {
				f := newFixture(t)
				p := f.partner()
				p.Signer().ID = c.kid
				publish(p, "")
				p.serveList()
				policy, old := f.policy("shop/p", p.discovered()), p.Issue(testissuer.Claims())
				f.expect(policy, old.Present(), nil)

				p.Keys[0], _ = sdjwt.GenerateKey(c.algorithm)
				p.Signer().ID = c.kid
				publish(p, "")
				p.serveList()
				requests := p.Requests()
				f.expect(policy, p.present(), c.refusal)
				p.expectRequests(t, requests)
				f.clock.Advance(fetch.RetryAfter)
				f.expect(policy, p.present(), nil)
				f.expect(policy, old.Present(), c.refusal)
			})
		}
	}
}

func TestANewKeyIsNoticedByTheListThatItSigned(t *testing.T) {
	f := newFixture(t)
	p := f.partner()
	p.Signer().ID = ""
	p.serveMetadata("jwt-vc-issuer")
	p.serveList()
	policy, credential := f.policy("shop/p", p.discovered()), p.Issue(testissuer.Claims())
	f.expect(policy, credential.Present(), nil)
	p.Keys = append(p.Keys, testissuer.NewKey(t))
	p.serveMetadata("jwt-vc-issuer")
	p.serveList()
	f.clock.Advance(time.Minute)
	f.expect(policy, credential.Present(), nil)
}

func TestForgeriesCauseNoFloodOfFetchesAndNoOutage(t *testing.T) {
	f := newFixture(t)
	p := f.partner()
	policy, forger := f.policy("shop/p", p.discovered()), testissuer.NewKey(t)
	forger.ID = p.Signer().ID
	forged := p.Issue(testissuer.Claims(), func(o *sdjwt.IssueOptions) { o.Key = forger })
	f.expect(policy, p.present(), nil)
	p.Handle(metadataPath, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	f.clock.Advance(fetch.RetryAfter)
	for range 20 {
		f.expect(policy, forged.Present(), sdjwt.BadSignature)
	}
	f.expect(policy, p.present(), nil)
	p.expectRequests(t, 3)
}

func TestKeysEndWhenTheIssuerIsSeenToHaveNone(t *testing.T) {
	for name, withdraw := range map[string]func(partner){
		"an empty set": func(p partner) { p.Keys = nil; p.serveMetadata("jwt-vc-issuer") },
		"404":          func(p partner) { p.Handle(metadataPath, http.NotFound) },
		"410": func(p partner) {
			p.Handle(metadataPath, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusGone) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			p := f.partner()
			policy, credential := f.policy("shop/p", p.discovered()), p.Issue(testissuer.Claims())
			unknown := p.Issue(testissuer.Claims(), func(o *sdjwt.IssueOptions) { o.Key = testissuer.NewKey(t) })
			f.expect(policy, credential.Present(), nil)
			withdraw(p)
			f.clock.Advance(fetch.RetryAfter)
			f.expect(policy, unknown.Present(), sdjwt.Unavailable)
			f.expect(policy, credential.Present(), sdjwt.Unavailable)
		})
	}
}

func TestAMethodOfADIDEndsAtItsOwnDate(t *testing.T) {
	for _, member := range []string{"expires", "revoked"} {
		f := newFixture(t)
		p := f.partner()
		p.serveDID("", map[string]any{member: f.clock.Now().Add(time.Minute).Format(time.RFC3339)})
		policy := f.policy("shop/p", p.discovered())
		f.expect(policy, p.present(), nil)
		f.clock.Advance(time.Minute)
		f.expectText(policy, p.present(), "Unavailable: the issuer's keys cannot be fetched: the DID document has no key that may sign")
	}
}
