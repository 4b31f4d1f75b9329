package webhook

import (
	"net/http"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
)

// put adds a policy to the namespace shop.
func (f *fixture) put(name string, change func(*v1alpha1.PresentationPolicySpec)) {
	p := f.corp.Policy(name)
	change(&p.Spec)
	f.Policies.Put(objects.Policy(p))
}

// withRule has the policies shop/headers, shop/path and shop/unset, named after their requestFrom.
func withRule(t *testing.T, rule string) *fixture {
	f := newFixture(t)
	for name, source := range map[string]v1alpha1.RequestSource{"headers": v1alpha1.RequestFromForwardedHeaders, "path": v1alpha1.RequestFromPath, "unset": ""} {
		f.put(name, func(s *v1alpha1.PresentationPolicySpec) { s.Rule, s.RequestFrom = rule, source })
	}
	return f
}

func (f *fixture) bearer() string { return "Authorization: Bearer " + f.credential.Present() }

// guardRequest takes a call like "GET /orders".
func guardRequest(policy, call, presentation string, headers ...string) *http.Request {
	method, path, _ := strings.Cut(call, " ")
	return newRequest("POST /v1/guard/shop/"+policy, "", append(headers, "Sdjwt-Method: "+method, "Sdjwt-Path: "+path, "Authorization: Bearer "+presentation)...)
}

// expectCall has a call judged in each way that gives a rule the request. It must pass,
// or fail the rule with the given cause.
func (f *fixture) expectCall(t *testing.T, call, cause string) {
	t.Helper()
	method, path, _ := strings.Cut(call, " ")
	for way, request := range map[string]*http.Request{
		"verify":  newRequest("POST /v1/verify/shop/unset", toJSON(object{"presentation": f.credential.Present(), "request": object{"method": method, "path": path}})),
		"guard":   guardRequest("path", call, f.credential.Present()),
		"headers": newRequest("GET /v1/auth/shop/headers/public/x", "", f.bearer(), "X-Forwarded-Method: "+method, "X-Forwarded-Uri: "+path),
		"path":    newRequest(method+" /v1/auth/shop/path"+path, "", f.bearer(), "X-Forwarded-Method: GET", "X-Forwarded-Uri: /public/x"),
	} {
		response := f.serve(request)
		body := response.Body.String()
		refused := response.Code >= 400 && strings.Contains(body, "RuleFailed") && strings.Contains(body, cause) ||
			way == "path" && response.Code == http.StatusBadRequest && strings.Contains(body, "segment ..")
		if cause == "" && response.Code != http.StatusOK || cause != "" && !refused {
			t.Errorf("%s by %s: got %d %s, want %q", call, way, response.Code, body, cause)
		}
	}
}

func TestARuleSeesTheMethodAndTheDecodedPath(t *testing.T) {
	f := withRule(t, `request.method == 'GET' && request.path in ['/public/x', '/public/é 1']`)
	for call, cause := range map[string]string{
		"GET /public/x": "", "GET /public/x?next=/../admin": "", "GET /public/%C3%A9%201": "",
		"POST /public/x": "false", "GET /admin?/public/x": "false", "GET /public/x/": "false",
	} {
		f.expectCall(t, call, cause)
	}
}

func TestAnAmbiguousPathPassesNoRuleThatReadsThePath(t *testing.T) {
	for _, rule := range []string{
		`request.path.startsWith('/public/')`, `!request.path.startsWith('/admin')`, `request == null || request.path != '/admin'`,
		`request.?path.orValue('') != '/admin'`, `request['path'] != '/admin'`, `request != {'method': 'GET', 'path': '/admin'}`,
		`[request].all(r, r.path != '/admin')`, `[1].all(request, .request.path != '/admin')`, `true || request.path == '/'`,
	} {
		f := withRule(t, rule)
		f.expectCall(t, "GET /public/x", "")
		for _, path := range []string{
			"/public/../admin", "/public/%2e%2e/admin", "/public/..%2Fadmin", "/public/..;/admin", "/public/%252e%252e/admin",
			`/public/..\admin`, "//admin", "/./admin", `/public%2Fx"`, "/public/x%00",
		} {
			f.expectCall(t, "GET "+path, "path is ambiguous")
		}
	}
}

func TestOnlyThePartThatARuleReadsMustBeUnambiguous(t *testing.T) {
	f := withRule(t, `request != null && request.method != 'DELETE'`)
	f.expectCall(t, "GET /projects/a%2Fb;v=1", "")
	f.expectCall(t, "delete /x", "method is ambiguous")
	withRule(t, `claims.team == 'shop'`).expectCall(t, "get //a%2Fb", "")
}

func TestTheRequestIsNeverGuessed(t *testing.T) {
	f := withRule(t, `request.method == 'GET' && request.path.startsWith('/public/')`)
	forwarded := []string{f.bearer(), "X-Forwarded-Method: GET", "X-Forwarded-Uri: /public/x"}
	for _, request := range []*http.Request{
		newRequest("GET /v1/auth/shop/unset/public/x", "", append(forwarded, "Sdjwt-Method: GET", "Sdjwt-Path: /public/x")...),
		newRequest("GET /v1/auth/shop/headers/public/x", "", f.bearer()),
		newRequest("GET /v1/auth/shop/path", "", forwarded...),
	} {
		f.expect(t, request, http.StatusForbidden, "request is null")
	}
	twice := newRequest("GET /v1/auth/shop/headers", "", forwarded...)
	twice.Header.Add("X-Forwarded-Uri", "/admin")
	for _, request := range []*http.Request{
		twice,
		newRequest("GET /v1/auth/shop/headers", "", append(forwarded, "X-Forwarded-Uri: /public/x, /admin")...),
		newRequest("GET /v1/auth/shop/headers", "", f.bearer(), "X-Forwarded-Uri: /public/x"),
		newRequest("GET /v1/auth/shop/p%61th/public/x", "", f.bearer()),
	} {
		f.expect(t, request, http.StatusForbidden, "ambiguous")
	}
}

func TestTheRequestIsNullAtAdmission(t *testing.T) {
	f := newFixture(t)
	f.Policies.Delete(shopP)
	f.put("p", func(s *v1alpha1.PresentationPolicySpec) {
		s.Rule, s.KeyBinding.Required = "request == null", new(false)
	})
	f.expect(t, newRequest("POST /v1/admit", admissionReviewOf("Pod", f.credential.Present())), http.StatusOK, `"allowed":true}`)
}

func TestAMisshapenRequestIsNeverDroppedInSilence(t *testing.T) {
	f := newFixture(t)
	for _, request := range []string{`null`, `"GET /"`, `{}`, `{"method":"GET"}`, `{"method":"","path":"/"}`, `{"method":"GET","path":1}`, `{"method":"GET","path":"/","host":"h"}`} {
		f.expect(t, newRequest("POST /v1/verify/shop/p", `{"presentation":"x","request":`+request+`}`), http.StatusBadRequest, "request must be like")
	}
}

func TestAGuardGetsEveryHeaderAndClaimsOnlyIfItAsks(t *testing.T) {
	f := newFixture(t)
	const answer = `{"allow":true,"headers":{"X-Absent":"","X-Team":"shop"}`
	presentation := f.credential.Present()
	f.expect(t, guardRequest("p", "GET /", presentation), http.StatusOK, answer+"}")
	f.expect(t, guardRequest("p", "GET /", presentation), http.StatusUnauthorized, "Replayed")
	f.expect(t, guardRequest("p", "GET /", f.credential.Present(), "Sdjwt-Claims: true"), http.StatusOK, answer+`,"claims":{`)
	f.expect(t, guardRequest("login", "GET /", f.credential.Present()), http.StatusOK, `{"allow":true,"headers":{}}`)

	f.put("broken", func(s *v1alpha1.PresentationPolicySpec) {
		s.Headers = map[string]string{"x-team": "[", "Content-Type": "team"}
	})
	f.expect(t, newRequest("GET /v1/guard/shop/broken", ""), http.StatusOK, `{"allow":false,"headers":{"X-Team":""}}`)
}
