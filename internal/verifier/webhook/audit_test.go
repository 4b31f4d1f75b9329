package webhook

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
)

var shopP = bundle.Name{Namespace: "shop", Name: "p"}

// auditing replaces shop/p with a policy in the mode Audit.
func auditing(t *testing.T, rule string, user *v1alpha1.UserMapping) *fixture {
	f := newFixture(t)
	f.Policies.Delete(shopP)
	f.put("p", func(s *v1alpha1.PresentationPolicySpec) {
		s.Mode, s.Rule, s.Headers, s.User = v1alpha1.ModeAudit, rule, map[string]string{"X-Team": "team"}, user
		s.KeyBinding.SingleUse = new(user == nil)
	})
	return f
}

func TestAuditLetsARefusedCallThroughWithNoClaimAndSaysSo(t *testing.T) {
	for reason, rule := range map[string]string{"RuleFailed": "claims.team == 'other'", "PolicyInvalid": "claims.team =="} {
		f := auditing(t, rule, &v1alpha1.UserMapping{Name: "team"})

		if header := f.expect(t, newRequest("GET /v1/auth/shop/p", "", f.bearer()), http.StatusOK, ""); !slices.Equal(header["X-Team"], []string{""}) {
			t.Errorf("forward auth gave %q", header)
		}
		f.expect(t, guardRequest("p", "GET /", f.credential.Present(), "Sdjwt-Claims: true"), http.StatusOK, `{"allow":true,"audited":true,"headers":{"X-Team":""}}`)
		f.expect(t, newRequest("POST /v1/admit", admissionReviewOf("Pod", f.credential.Present(testissuer.WithNonce("admit:shop/default")))),
			http.StatusOK, `"allowed":true,"warnings":["the policy's mode is Audit; enforced, it would refuse this pod: `+reason)
		f.expect(t, newRequest("POST /v1/verify/shop/p", toJSON(object{"presentation": f.credential.Present()})), http.StatusUnprocessableEntity, reason)
		f.expect(t, newRequest("POST /v1/tokenreview/shop/p", tokenReviewOf("v1", f.credential.Present())), http.StatusOK, `"authenticated":false,"error":"`+reason)

		for endpoint, want := range map[string]int{"auth": 1, "guard": 1, "admit": 1, "verify": 0, "tokenreview": 0} {
			once := `{door="` + endpoint + `",namespace="shop",policy="p",reason="` + reason + "\"} 1\n"
			counted := strings.Count(f.metrics(), "sdjwt_audited_refusals_total"+once)
			logged := strings.Count(f.log.String(), `"door":"`+endpoint+`","reason":"`+reason+`","mode":"Audit","allowed":true`)
			if counted != want || logged != want || !strings.Contains(f.metrics(), "sdjwt_verdicts_total"+once) {
				t.Errorf("%s at %s: %d counted and %d logged as audited, want %d", reason, endpoint, counted, logged, want)
			}
		}
	}
}

func TestAuditGivesClaimsOnlyForAPass(t *testing.T) {
	f := auditing(t, "", nil)
	presentation := f.credential.Present()
	f.expect(t, guardRequest("p", "GET /", presentation), http.StatusOK, `{"X-Team":"shop"}`)
	for _, refused := range []string{presentation, "", "x"} {
		f.expect(t, guardRequest("p", "GET /", refused, "Sdjwt-Claims: true"), http.StatusOK, `{"allow":true,"audited":true,"headers":{"X-Team":""}}`)
	}
}
