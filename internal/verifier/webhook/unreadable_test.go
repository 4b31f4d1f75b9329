package webhook

import (
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
)

// A policy in Audit is the hardest case, since it lets through whatever it refuses.
func TestNoRouteAnswersForAnUnreadableNamespace(t *testing.T) {
	f := newFixture(t)
	audited := f.corp.Policy("p")
	audited.Generation, audited.Spec.Mode = 2, v1alpha1.ModeAudit
	f.Policies.Put(objects.Policy(audited))
	f.Cluster.Unreadable = func(namespace string) bool { return namespace == "shop" }

	bodies := map[string]string{
		"POST /v1/verify/shop/p":      `{"presentation": "x"}`,
		"POST /v1/tokenreview/shop/p": tokenReviewOf("v1", "x"),
		"POST /v1/admit":              admissionReviewOf("Pod", "x"),
	}
	routes := []string{"GET " + authPrefix + "shop/p", "GET " + authPrefix + "shop/absent"}
	for pattern := range f.routes() {
		routes = append(routes, strings.NewReplacer("{namespace}", "shop", "{policy}", "p", "{name}", "corp", "{list}", f.corp.List().Name).Replace(pattern))
	}
	for _, route := range routes {
		if route == "POST /v1/validate" { // it reads nothing of the cluster
			continue
		}
		answer := f.serve(newRequest(route, bodies[route], "Sdjwt-Method: GET", "Sdjwt-Path: /"))
		if route == "GET /v1/bundle/shop/p" && answer.Body.String() == `{"age":0,"whole":true}`+"\n" { // a 503 would leave a guard its old bundle
			continue
		}
		refused := answer.Code == 503 || strings.Contains(answer.Body.String(), `"allowed":false`)
		if !refused || !strings.Contains(answer.Body.String(), "may not read the namespace shop") {
			t.Errorf("%s: got %d %s", route, answer.Code, answer.Body)
		}
	}
}
