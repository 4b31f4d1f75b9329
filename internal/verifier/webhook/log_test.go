package webhook

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

type spec = v1alpha1.PresentationPolicySpec

// expectLine wants a request to get an answer, and to leave one line that ends as given.
func (f *fixture) expectLine(t *testing.T, request *http.Request, status int, end string) (body string) {
	t.Helper()
	f.log.Reset()
	response := f.serve(request)
	if line := f.log.String(); response.Code != status || !strings.HasSuffix(line, end+"}\n") || strings.Count(line, "\n") != 1 {
		t.Errorf("got %d and %swant %d and %s}", response.Code, line, status, end)
	}
	return response.Body.String()
}

func TestOnlyTheOwnerLearnsWhoWasRefusedAndWhichClaimWasAbsent(t *testing.T) {
	f := newFixture(t)
	for rule, absent := range map[string]string{
		"claims.taem == 'shop'":             `,"absent":"claims.taem"`,
		"claims['ta-em'].name == 'shop'":    `,"absent":"claims[\"ta-em\"]"`,
		"claims[claims.team] == 'shop'":     "", // the key is a claim's value
		"[claims].all(c, c.taem == 'shop')": `,"absent":"c.taem"`,
	} {
		f.put("p", func(s *spec) { s.Rule, s.LogClaims = rule, []string{"team", "withheld"} })
		body := f.expectLine(t, guardRequest("p", "POST /refunds?key=secret", f.credential.Present(), "Sdjwt-Peer: 10.0.0.7"), http.StatusForbidden,
			`"reason":"RuleFailed","peer":"10.0.0.7","claims":{"team":"shop"},"via":"192.0.2.1","method":"POST","path":"/refunds",`+
				`"message":"the rule reads a claim or field that is absent or withheld"`+absent)
		if strings.Contains(body, "em") || strings.Contains(body, "shop") {
			t.Errorf("the caller is told %s", body)
		}
	}
}

func TestNoPresentationIsToldFromABrokenOne(t *testing.T) {
	f := newFixture(t)
	const counted = `sdjwt_missing_presentations_total{door="auth",namespace="shop",policy="p"} 1` + "\n"
	body := f.expectLine(t, newRequest("GET /v1/auth/shop/p", ""), http.StatusUnauthorized,
		`"reason":"Malformed","presentation":"none","peer":"192.0.2.1","message":"there is no presentation"`)
	f.log.Reset()
	f.expect(t, newRequest("GET /v1/auth/shop/p", "", "Authorization: Bearer x"), http.StatusUnauthorized, "Malformed")
	if !strings.Contains(body, "there is no presentation") || strings.Contains(f.log.String(), "none") || !strings.Contains(f.metrics(), counted) {
		t.Errorf("the answer is %s, the broken one's line %s, and the metrics\n%s", body, f.log, f.metrics())
	}
}

func TestAClaimIsLoggedOnlyIfItIsListedAndTheTokenIsGenuine(t *testing.T) {
	f := newFixture(t)
	claims := testissuer.Claims()
	claims["team"], claims["unlisted"] = "listed\n\x1b[2J", "unlisted-value"
	f.put("p", func(s *spec) { s.LogClaims = []string{"team"} })
	f.put("silent", func(*spec) {})
	issue := func(change func(*sdjwt.IssueOptions)) *testissuer.Credential { return f.corp.Issue(claims, change) }
	good, revoked, forger := issue(func(*sdjwt.IssueOptions) {}), issue(func(*sdjwt.IssueOptions) {}), testissuer.NewKey(t)
	f.corp.Statuses.Set(revoked.Index, statuslist.Revoked)
	f.Cluster.SetList(objects.List(f.corp.List()))
	forger.ID = f.corp.Signer().ID
	otherToken, _, _ := strings.Cut(f.credential.Token, "~")
	_, disclosures, _ := strings.Cut(good.Present(), "~")

	for _, c := range []struct {
		reason, presentation string
		later                time.Duration
		logged               bool
	}{
		{reason: "Valid", presentation: good.Present(), logged: true},
		{reason: "Valid", presentation: good.Present(testissuer.Disclosing("unlisted"))},
		{reason: "Revoked", presentation: revoked.Present(), logged: true},
		{reason: "KeyBindingMissing", presentation: good.Token, logged: true},
		{reason: "BadSignature", presentation: issue(func(o *sdjwt.IssueOptions) { o.Key = forger }).Present()},
		{reason: "UntrustedIssuer", presentation: testissuer.New(t, "other", "corp", f.clock.Now).Issue(claims).Present()},
		{reason: "BadDisclosure", presentation: otherToken + "~" + disclosures},
		{reason: "Expired", presentation: good.Present(), later: 100 * time.Hour, logged: true},
	} {
		f.clock.Advance(c.later)
		for _, name := range []string{"p", "silent"} {
			f.log.Reset()
			f.serve(guardRequest(name, "GET /", c.presentation, "Sdjwt-Call: one"))
			line, want := f.log.String(), c.logged && name == "p"
			if !strings.Contains(line, `"reason":"`+c.reason) || strings.Contains(line, "unlisted") ||
				strings.Contains(line, "listed") != want || strings.Contains(line, `"claims":{"team":"listed\\n\\x1b[2J"}`) != want {
				t.Errorf("%s under %s: %s", c.reason, name, line)
			}
		}
	}
}

func TestATrialRuleChangesNoVerdict(t *testing.T) {
	f := newFixture(t)
	const call, trial = `"via":"192.0.2.1","method":"POST","path":"/refunds"`, `"reason":"Valid","trial":"RuleFailed",`
	for rule, line := range map[string]string{
		"claims.team == 'shop'":   `"reason":"Valid",` + call,
		"request.method == 'GET'": trial + call + `,"message":"the rule is false"`,
		"claims.taem == 'shop'":   trial + call + `,"message":"the rule reads a claim or field that is absent or withheld","absent":"claims.taem"`,
		"claims.team ==":          trial + call + `,"message":"the trial rule does not compile; the policy's Ready condition says why"`,
	} {
		f.put("p", func(s *spec) { s.Rule, s.TrialRule = "request.path == '/refunds'", rule })
		f.expectLine(t, guardRequest("p", "POST /refunds", f.credential.Present()), http.StatusOK, line)
		f.expectLine(t, guardRequest("p", "POST /refunds", ""), http.StatusUnauthorized, `"reason":"Malformed","presentation":"none",`+call+`,"message":"there is no presentation"`)
		f.expect(t, guardRequest("p", "POST /other", f.credential.Present()), http.StatusForbidden, "RuleFailed")
	}
	if !strings.Contains(f.metrics(), `sdjwt_trial_refusals_total{door="guard",namespace="shop",policy="p"} 3`+"\n") {
		t.Error(f.metrics())
	}
}

func TestOnlyAGuardMayAskAgain(t *testing.T) {
	f := newFixture(t)
	presentation := f.credential.Present()
	f.expect(t, guardRequest("p", "GET /", presentation, "Sdjwt-Call: one"), http.StatusOK, `"allow":true`)
	f.expect(t, guardRequest("p", "GET /", presentation, "Sdjwt-Call: one"), http.StatusOK, `"allow":true`)
	f.expect(t, guardRequest("p", "GET /", presentation, "Sdjwt-Call: two"), http.StatusUnauthorized, "Replayed")
	f.expect(t, newRequest("GET /v1/auth/shop/p", "", "Authorization: Bearer "+presentation, "Sdjwt-Call: one"), http.StatusUnauthorized, "Replayed")
}
