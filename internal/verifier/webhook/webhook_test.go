package webhook

import (
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func (f *fixture) expect(t *testing.T, request *http.Request, status int, text string) http.Header {
	t.Helper()
	response := f.serve(request)
	if response.Code != status || !strings.Contains(response.Body.String(), text) {
		t.Errorf("%s %s: got %d %s, want %d with %s", request.Method, request.URL, response.Code, response.Body, status, text)
	}
	return response.Header()
}

func TestVerifyTakesEachFormOfAToken(t *testing.T) {
	f := newFixture(t)
	const route = "POST /v1/verify/shop/p"
	inJSON := f.corp.Issue(testissuer.Claims(), func(o *sdjwt.IssueOptions) { o.Serialization = sdjwt.General })
	for _, request := range []*http.Request{
		newRequest(route, f.credential.Present()+"\r\n", "Content-Type: Application/SD-JWT; charset=utf-8"),
		newRequest(route, toJSON(object{"presentation": f.credential.Present()}), "Content-Type: application/x-www-form-urlencoded"),
		newRequest(route, inJSON.Present(), "Content-Type: application/sd-jwt+json"),
		newRequest(route, toJSON(object{"presentation": inJSON.Present()})),
		newRequest(route, toJSON(object{"presentation": json.RawMessage(inJSON.Present())})),
	} {
		f.expect(t, request, http.StatusOK, `"team":"shop"`)
	}
}

func TestANonceIsNeverDroppedInSilence(t *testing.T) {
	f := newFixture(t)
	start := `{"presentation": "` + f.credential.Present() + `"`
	for _, rest := range []string{`, "nonce": null}`, `, "nonce": 1}`, `, "nonce": ""}`, `, "NONCE": "n"}`, `, "nonce": "a", "nonce": "b"}`, `} {"nonce": "n"}`} {
		f.expect(t, newRequest("POST /v1/verify/shop/p", start+rest), http.StatusBadRequest, `"valid":false`)
	}
	f.expect(t, newRequest("POST /v1/verify/shop/p?nonce=n", start+"}"), http.StatusBadRequest, "query")
	f.expect(t, newRequest("POST /v1/verify/shop/p", start+`, "nonce": "n"}`), http.StatusUnprocessableEntity, "KeyBindingInvalid")
}

func TestAuthTakesAnyMethodAndPath(t *testing.T) {
	f := newFixture(t)
	for _, route := range []string{"HEAD /v1/auth/shop/p", "POST /v1/auth/shop/p/", "PROPFIND /v1/auth/shop/p//a%2Fb?c=d", "OPTIONS /v1/auth/shop/p/./a../..b"} {
		header := f.expect(t, newRequest(route, "body", "Authorization: bearer  "+f.credential.Present(), "X-Absent: forged"), http.StatusOK, "")
		if !slices.Equal(header["X-Team"], []string{"shop"}) || !slices.Equal(header["X-Absent"], []string{""}) {
			t.Errorf("%s: %q", route, header)
		}
	}
}

func TestAuthLooksInThePresentationHeaderFirst(t *testing.T) {
	f := newFixture(t)
	const route = "GET /v1/auth/shop/p"
	f.expect(t, newRequest(route, "", "SDJWT-Presentation: "+f.credential.Present(), "Authorization: Bearer the service's own"), http.StatusOK, "")
	f.expect(t, newRequest(route, "", "SDJWT-Presentation: x", f.bearer()), http.StatusUnauthorized, "Malformed")
}

func TestAuthCannotPassForAnotherRoute(t *testing.T) {
	f := newFixture(t)
	for _, rest := range []string{"shop/p/../../../status/x", "shop/p/%2e%2e%2F%2E./../status/x", "shop/p/..", "../status/x"} {
		f.expect(t, newRequest("GET /v1/auth/"+rest, "", "Authorization: Bearer "+f.credential.Present()), http.StatusBadRequest, "segment ..")
	}
}

func TestAuthChallenges(t *testing.T) {
	f := newFixture(t)
	for _, c := range []struct {
		authorization []string
		status        int
		challenge     string
	}{
		{nil, http.StatusUnauthorized, "Bearer"},
		{[]string{"Basic " + f.credential.Present()}, http.StatusUnauthorized, "Bearer"},
		{[]string{"Bearer " + f.credential.Present(), "Bearer other"}, http.StatusUnauthorized, "Bearer"},
		{[]string{"Bearer x"}, http.StatusUnauthorized, `Bearer error="invalid_token", error_description="Malformed"`},
		{[]string{"Bearer " + f.credential.Present(testissuer.Disclosing())}, http.StatusForbidden, `Bearer error="insufficient_scope", error_description="ClaimMissing"`},
	} {
		request := newRequest("GET /v1/auth/shop/p", "")
		request.Header["Authorization"] = c.authorization
		if header := f.expect(t, request, c.status, ""); header.Get("WWW-Authenticate") != c.challenge || header["X-Team"] != nil {
			t.Errorf("got %q, want %s", header, c.challenge)
		}
	}
}

func TestTokenReviewHonoursAudiences(t *testing.T) {
	f := newFixture(t)
	const route, user = "POST /v1/tokenreview/shop/login", `"authenticated":true,"user":{"username":"sdjwt:shop/corp#shop"}`
	token := f.credential.Present()
	f.expect(t, newRequest(route, tokenReviewOf("v1beta1", token)), http.StatusOK, `v1beta1","status":{`+user+"}}")
	f.expect(t, newRequest(route, tokenReviewOf("v1", token, "other", testissuer.Audience)), http.StatusOK, user+`,"audiences":["`+testissuer.Audience+`"]`)
	f.expect(t, newRequest(route, tokenReviewOf("v1", token, "other")), http.StatusOK, `"authenticated":false,"error":"WrongAudience`)
}

func TestAdmissionJudgesOnlyPods(t *testing.T) {
	f := newFixture(t)
	presentation := f.credential.Present(testissuer.WithNonce("admit:shop/default"))
	f.expect(t, newRequest("POST /v1/admit", admissionReviewOf("Pod", presentation)), http.StatusOK, `"uid":"1","allowed":true`)
	f.expect(t, newRequest("POST /v1/admit", admissionReviewOf("Deployment", presentation)), http.StatusOK, "PolicyInvalid: this webhook judges only pods")
}

func TestABodyOfUnknownLengthIsLimitedToo(t *testing.T) {
	request := newRequest("POST /v1/verify/shop/p", strings.Repeat(" ", maxTokenBody+1))
	request.ContentLength = -1
	newFixture(t).expect(t, request, http.StatusRequestEntityTooLarge, "2 MiB")
}

func TestAReviewOfTooManyObjectsIsNotParsed(t *testing.T) {
	f := newFixture(t)
	f.expect(t, newRequest("POST /v1/admit", strings.Repeat(`{ "":`, maxAdmissionObjects+1)), http.StatusRequestEntityTooLarge, "250000 JSON objects")
	f.expect(t, newRequest("POST /v1/admit", strings.Repeat(`{"":{},`, maxAdmissionObjects)), http.StatusBadRequest, "must be an AdmissionReview")
}

func TestSlowClientsTakeNoPlace(t *testing.T) {
	f := newFixture(t)
	for range 2 * f.MaxInFlight {
		slow := newRequest("POST /v1/verify/shop/p", "")
		reader, writer := io.Pipe()
		defer writer.Close()
		slow.Body, slow.ContentLength = reader, maxTokenBody
		go f.serve(slow)
		_, _ = writer.Write([]byte("{"))
	}
	f.expect(t, newRequest("GET /v1/auth/shop/p", "", "Authorization: Bearer "+f.credential.Present()), http.StatusOK, "")
}

func TestOnlyPoliciesThatExistHaveSeries(t *testing.T) {
	f := newFixture(t)
	f.expect(t, newRequest("GET /v1/auth/made/up", ""), http.StatusNotFound, "")
	f.expect(t, newRequest("GET /v1/auth/shop/p", ""), http.StatusUnauthorized, "")
	if metrics := f.metrics(); strings.Contains(metrics, "made") || !strings.Contains(metrics, `policy="p"`) {
		t.Error(metrics)
	}
}

// FuzzEndpoints sends what no holder of the fixture's key has signed.
func FuzzEndpoints(f *testing.F) {
	h := newFixture(f)
	forged := testissuer.NewKey(f)
	forged.ID = h.corp.Signer().ID
	token := h.corp.Issue(testissuer.Claims(), func(o *sdjwt.IssueOptions) { o.Key = forged }).Present()
	for _, seed := range []string{token, toJSON(object{"presentation": token, "nonce": "n"}), tokenReviewOf("v1", token), admissionReviewOf("Pod", token)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input string) {
		for _, route := range []string{"POST /v1/verify/shop/p", "GET /v1/auth/shop/p", "POST /v1/guard/shop/p", "POST /v1/tokenreview/shop/login", "POST /v1/admit"} {
			response := h.serve(newRequest(route, input, "Authorization: Bearer "+input, "Sdjwt-Method: GET", "Sdjwt-Path: /"))
			var answer struct {
				Valid, Allow bool
				Status       struct{ Authenticated bool }
				Response     struct{ Allowed bool }
			}
			err := json.Unmarshal(response.Body.Bytes(), &answer)
			needsNoToken := strings.Contains(input, "DELETE") || strings.Contains(input, "UPDATE") || strings.Contains(input, `\u`)
			if err != nil || response.Code >= 500 || answer.Valid || answer.Allow || answer.Status.Authenticated || answer.Response.Allowed && !needsNoToken {
				t.Fatalf("%s: %d %s", route, response.Code, response.Body)
			}
		}
	})
}
