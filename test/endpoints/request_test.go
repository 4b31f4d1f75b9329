package endpoints

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

func TestARuleOnTheRequestBehindNginx(t *testing.T) {
	testRuleOnTheRequest(t, testserver.Program(t, "nginx"), (*server).nginx)
}

func TestARuleOnTheRequestBehindTraefik(t *testing.T) {
	testRuleOnTheRequest(t, traefikProgram(t), (*server).traefik)
}

// sendRaw sends a call like "GET /a" as it is written, which net/http's client would not.
func sendRaw(t *testing.T, url, call string, headers ...string) answer {
	conn, err := net.Dial("tcp", strings.TrimPrefix(url, "http://"))
	must(t, err)
	defer conn.Close()
	_, err = fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: payments\r\n%s\r\n\r\n", call, strings.Join(headers, "\r\n"))
	must(t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(t, err)
	return answer{response.StatusCode, response.Header, string(body)}
}

func testRuleOnTheRequest(t *testing.T, program string, start func(s *server, program, backend string) string) {
	w := newWorld(t, shared)
	policy := w.policy("payments", func(s *spec) {
		s.Rule, s.RequestFrom = "request.method == 'GET' && request.path.startsWith('/public/')", v1alpha1.RequestFromForwardedHeaders
		s.Headers = map[string]string{"X-Team": "team", "X-Roles": "roles"}
	})
	s := w.serve()
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s %s for %q", r.Method, r.RequestURI, r.Header.Get("X-Team"))
	}))
	defer backend.Close()
	ingress, credential := start(s, program, backend.URL), w.corp.Issue(testissuer.Claims())
	send := func(call string, headers ...string) answer {
		return sendRaw(t, ingress, call, append(headers, "Authorization: Bearer "+credential.Present())...)
	}

	must(t, send("GET /public/a?next=/../admin").is(http.StatusOK, `GET /public/a?next=/../admin for "shop"`))
	forged := []string{"X-Forwarded-Method: GET", "X-Forwarded-Uri: /public/a", "X-Team: forged"}
	for _, call := range []string{
		"GET /admin", "DELETE /public/a", "GET /admin?/public/", "GET http://payments/admin",
		"GET /public/../admin", "GET /public/%2e%2e/admin", "GET /public/..%2Fadmin", "GET /public/..;/admin",
		"GET /public/%252e%252e/admin", `GET /public/..\admin`, "GET /public//../admin",
	} {
		for _, headers := range [][]string{nil, forged, append(forged, "Connection: X-Forwarded-Uri, X-Forwarded-Method")} {
			if a := send(call, headers...); a.status != http.StatusForbidden {
				t.Errorf("%s with %q: got %d %s", call, headers, a.status, a.body)
			}
		}
	}
	must(t, s.get(s.metrics+"/metrics").is(http.StatusOK, `policy="payments",reason="RuleFailed"} 33`))

	before := client.MergeFrom(policy.DeepCopy())
	policy.Spec.Mode = v1alpha1.ModeAudit
	must(t, shared.Client.Patch(t.Context(), policy, before))
	testcluster.Eventually(t, func() error { return send("GET /admin", forged...).is(http.StatusOK, `GET /admin for ""`) })
}
