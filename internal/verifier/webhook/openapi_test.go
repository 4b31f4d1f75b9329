package webhook

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/google/go-cmp/cmp"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const authRoute = "GET " + authPrefix + "{namespace}/{policy}"

func loadOpenAPI(t *testing.T) (*openapi3.T, map[string]*routers.Route) {
	document, err := openapi3.NewLoader().LoadFromFile("../../../docs/openapi.yaml")
	if err == nil {
		err = document.Validate(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	routes := map[string]*routers.Route{}
	for path, item := range document.Paths.Map() {
		for method, operation := range item.Operations() {
			routes[method+" "+path] = &routers.Route{Spec: document, Path: path, PathItem: item, Method: method, Operation: operation}
		}
	}
	return document, routes
}

func TestOpenAPINamesEveryRouteAndReason(t *testing.T) {
	document, routes := loadOpenAPI(t)
	served := append(slices.Collect(maps.Keys(newFixture(t).routes())), authRoute)
	served = slices.AppendSeq(served, maps.Keys(newFixture(t).openIDRoutes()))
	slices.Sort(served)
	if diff := cmp.Diff(served, slices.Sorted(maps.Keys(routes))); diff != "" {
		t.Error(diff)
	}
	if diff := cmp.Diff(fmt.Sprint(sdjwt.Reasons()), fmt.Sprint(document.Components.Schemas["Reason"].Value.Enum)); diff != "" {
		t.Error(diff)
	}
}

// exchanges reach every answer but 503.
func exchanges(f *fixture) []*http.Request {
	present, large := f.credential.Present, strings.Repeat(" ", maxAdmissionBody+1)
	fallback := func(policy, header string) *http.Request {
		return newRequest("POST /v1/connection/shop/"+policy, "", "Authorization: Bearer the-token", "Sdjwt-Method: GET", "Sdjwt-Path: /", "Sdjwt-Nonce: tls:n", header)
	}
	requests := []*http.Request{
		newRequest("POST /v1/verify/shop/p", toJSON(object{"presentation": present(testissuer.WithNonce("n")), "nonce": "n"})),
		newRequest("POST /v1/verify/shop/p", present(), "Content-Type: application/dc+sd-jwt"),
		newRequest("POST /v1/verify/shop/p", `{"presentation": {}}`),
		newRequest("POST /v1/verify/shop/absent", `{"presentation": "x"}`),
		newRequest("POST /v1/verify/shop/p", `{"presentation": "x", "nonce": ""}`),
		newRequest("POST /v1/verify/shop/p", `{"presentation": "x", "Nonce": "n"}`),
		newRequest("GET /v1/auth/shop/p", "", "Authorization: Bearer "+present()),
		newRequest("GET /v1/auth/shop/p", "", "Authorization: Bearer "+present(testissuer.Disclosing())),
		newRequest("GET /v1/auth/shop/p", ""),
		newRequest("GET /v1/auth/shop/absent", ""),
		newRequest("GET /v1/auth/shop/..", ""),
		newRequest("POST /v1/verify/shop/p", toJSON(object{"presentation": present(), "request": object{"method": "GET", "path": "/"}})),
		newRequest("POST /v1/verify/shop/p", `{"presentation": "x", "request": {"method": "GET"}}`),
		guardRequest("p", "GET /", present(), "Sdjwt-Claims: true"),
		guardRequest("p", "GET /", present(testissuer.Disclosing())),
		guardRequest("p", "GET /", "x"),
		guardRequest("absent", "GET /", "x"),
		newRequest("POST /v1/guard/shop/p", ""),
		newRequest("GET /v1/guard/shop/p", ""),
		newRequest("GET /v1/guard/shop/absent", ""),
		newRequest("GET /v1/bundle/shop/p", "", "Authorization: Bearer the-token"),
		newRequest("GET /v1/bundle/shop/p", "", "Authorization: Bearer another"),
		newRequest("GET /v1/bundle/shop/p", "", "Sdjwt-Revision: x"),
		fallback("p", "Sdjwt-Presentation: "+present(testissuer.WithNonce("tls:n"))),
		fallback("p", "Sdjwt-Presentation: "+present(testissuer.WithNonce("tls:n"), testissuer.Disclosing())),
		fallback("p", "Sdjwt-Presentation: x"),
		fallback("p", "Sdjwt-Revision: x"),
		fallback("login", "Sdjwt-Running: true"),
		fallback("absent", "Sdjwt-Presentation: x"),
		newRequest("POST /v1/admit", admissionReviewOf("Pod", "x")),
		newRequest("POST /v1/validate", admissionReviewOf("Pod", "x")),
		newRequest("GET /v1/status/shop/corp-0?time=1700000000", ""),
		newRequest("POST /v1/tokenreview/shop/login", tokenReviewOf("v1", present())),
		newRequest("POST /v1/tokenreview/shop/absent", tokenReviewOf("v1", "x")),
	}
	for _, path := range []string{"/v1/verify/shop/p", "/v1/admit", "/v1/validate", "/v1/tokenreview/shop/login"} {
		requests = append(requests, newRequest("POST "+path, "{}"), newRequest("POST "+path, large))
	}
	for _, path := range []string{"/.well-known/jwt-vc-issuer/%s/corp", "/.well-known/jwt-issuer/%s/corp", "/%s/corp/did.json", "/v1/status/%s/corp-0",
		"/%s/plain/.well-known/openid-configuration", "/%s/plain/.well-known/jwks.json"} {
		requests = append(requests, newRequest(fmt.Sprintf("GET "+path, "shop"), ""), newRequest(fmt.Sprintf("GET "+path, "other"), ""))
	}
	return requests
}

func TestOpenAPIDescribesEveryAnswerAndNoOther(t *testing.T) {
	_, routes := loadOpenAPI(t)
	unseen := map[string]bool{}
	for pattern, route := range routes {
		for status := range route.Operation.Responses.Map() {
			unseen[pattern+" "+status] = true
		}
	}
	f := newFixture(t)
	f.addPlainKey(t, "shop", "plain")
	for _, ready := range []bool{true, false} {
		f.Ready = func() bool { return ready }
		for _, request := range exchanges(f) {
			_, pattern := f.mux.Handler(request)
			if strings.HasPrefix(request.URL.Path, authPrefix) {
				pattern = authRoute
			} else if isOpenIDPath(request.URL.Path) {
				_, pattern = f.openID.Handler(request)
			}
			delete(unseen, fmt.Sprint(pattern, " ", checkExchange(t, f, routes[pattern], request)))
		}
	}
	if len(unseen) > 0 {
		t.Errorf("described, and never given: %v", unseen)
	}
}

func checkExchange(t *testing.T, f *fixture, route *routers.Route, request *http.Request) (status int) {
	input := &openapi3filter.RequestValidationInput{Request: request, Route: route}
	var bodyErr error
	body := route.Operation.RequestBody
	if body != nil {
		bodyErr = openapi3filter.ValidateRequestBody(t.Context(), input, body.Value)
	}
	response := f.serve(request)
	if refused := response.Code == http.StatusBadRequest || response.Code == http.StatusRequestEntityTooLarge; f.Ready() && body != nil && refused != (bodyErr != nil) {
		t.Errorf("%s answers %d, and the file says of its body: %v", request.URL, response.Code, bodyErr)
	}
	err := openapi3filter.ValidateResponse(t.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: input, Status: response.Code, Header: response.Header(), Body: io.NopCloser(response.Body),
		Options: &openapi3filter.Options{IncludeResponseStatus: true},
	})
	if err != nil {
		t.Errorf("%s, %d: %v", request.URL, response.Code, err)
	}
	return response.Code
}
