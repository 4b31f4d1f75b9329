package endpoints

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// nginx runs the manual's recipe in front of backend, and returns its URL.
func (s *server) nginx(_, backend string) string {
	return "http://" + s.plainNginx(func(address string) string {
		return recipe(s, "nginx",
			serviceName+":443", strings.TrimPrefix(s.url, "https://"), "listen 8080", "listen "+address, "http://payments.shop.svc:8080", backend,
			"/v1/auth/shop/", "/v1/auth/"+s.namespace+"/", "/etc/sdjwt/ca.crt", filepath.Join(s.tlsDir, "ca.crt"))
	})
}

// plainNginx runs nginx with what site puts into its http block, and returns its address.
func (s *server) plainNginx(site func(address string) string) string {
	address, dir := testserver.FreeAddress(s), s.TempDir()
	config := fmt.Sprintf("daemon off; master_process off; pid %s/pid; error_log stderr; events {} http { access_log off;\n%s", dir, site(address))
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		config += fmt.Sprintf("\n%s_temp_path %s;", kind, filepath.Join(dir, kind))
	}
	testserver.Start(s, address, exec.Command(testserver.Program(s, "nginx"), "-p", dir, "-c", writeFile(s, "nginx.conf", config+"}")))
	return address
}

// traefik does the same for Traefik.
func (s *server) traefik(program, backend string) string {
	address := testserver.FreeAddress(s)
	config := recipe(s, "yaml",
		"https://"+serviceName, s.url, "/v1/auth/shop/", "/v1/auth/"+s.namespace+"/", "/etc/sdjwt/ca.crt", filepath.Join(s.tlsDir, "ca.crt"))
	config += "\n  routers: {all: {rule: 'PathPrefix(`/`)', service: backend, middlewares: [sdjwt, sdjwt-drop]}}"
	config += fmt.Sprintf("\n  services: {backend: {loadBalancer: {servers: [{url: %q}]}}}\n", backend)
	testserver.Start(s, address, exec.Command(program, "--global.checkNewVersion=false", "--global.sendAnonymousUsage=false",
		"--entryPoints.web.forwardedHeaders.insecure", // as behind a load balancer; the recipe must hold even so
		"--entryPoints.web.address="+address, "--providers.file.filename="+writeFile(s, "traefik.yaml", config)))
	url := "http://" + address
	testcluster.Eventually(s, func() error { return s.get(url).is(http.StatusUnauthorized, "Malformed") }) // it listens before it has routes
	return url
}

func TestFromTheSidecarThroughNginx(t *testing.T) {
	testIngress(t, testserver.Program(t, "nginx"), (*server).nginx, func(string, []string) bool { return false })
}

func traefikProgram(t *testing.T) string {
	program, err := exec.LookPath("traefik")
	if err != nil { // in CI too, since Debian has no package of it
		t.Skip("skipped: traefik is not installed")
	}
	return program
}

func TestFromTheSidecarThroughTraefik(t *testing.T) {
	testIngress(t, traefikProgram(t), (*server).traefik, func(name string, values []string) bool {
		return name == "X-Real-Ip" || strings.HasPrefix(name, "X-Forwarded-") || name == "X-Roles" && slices.Equal(values, []string{""})
	})
}

// testIngress runs a proxy by start. The backend overlooks the headers that added names as the proxy's own.
func testIngress(t *testing.T, program string, start func(s *server, program, backend string) string, added func(name string, values []string) bool) {
	w := newWorld(t, shared)
	w.policy("payments", func(s *spec) {
		s.RequiredClaims, s.Headers = []string{"team"}, map[string]string{"X-Team": "team", "X-Roles": "roles"}
	})
	s := w.serve(forRealHolders)

	var reached atomic.Int32
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reached.Add(1)
		for _, name := range []string{"Connection", "Content-Length", "User-Agent", "Accept-Encoding"} {
			r.Header.Del(name)
		}
		maps.DeleteFunc(r.Header, added)
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%s %s %q %s.", r.Method, r.URL, r.Header, body)
	}))
	defer backend.Close()
	ingress := start(s, program, backend.URL)

	credential, address := w.corp.Issue(testissuer.Claims()), testserver.FreeAddress(t)
	testserver.Start(t, address, exec.Command(buildCLI(t), "proxy", "--listen", address, "--credential", w.mount(credential),
		"--upstream", ingress, "--audience", testissuer.Audience, "--disclose", "team", "--disclose", "salary"))
	sidecar := "http://" + address
	for range 2 {
		answer := s.send(http.MethodPost, sidecar+"/refunds?id=1", strings.NewReader("body"), "X-Team: forged", "X-Roles: admin", "X_Roles: admin", "x_team: forged")
		must(t, answer.is(http.StatusOK, `POST /refunds?id=1 map["X-Team":["shop"]] body.`))
	}

	bearer := func(c *testissuer.Credential, disclose ...string) string {
		return "Authorization: Bearer " + c.Present(testissuer.Disclosing(disclose...), func(o *sdjwt.PresentOptions) { o.Now = time.Now() })
	}
	long := strings.Repeat("x", 40<<10)
	hostile := bearer(w.corp.Issue(sdjwt.Claims{"team": "a\r\nX-Admin: 1", "roles": []any{"read", long}}), "*")
	must(t, s.get(ingress, hostile).is(http.StatusOK, `GET / map["X-Roles":["read,`+long+`"] "X-Team":["a%0D%0AX-Admin: 1"]] .`))

	inOwnHeader := strings.Replace(bearer(credential, "team"), "Authorization: Bearer", "SDJWT-Presentation:", 1)
	must(t, s.get(ingress, inOwnHeader, "Authorization: Basic b3du").is(http.StatusOK, `GET / map["X-Team":["shop"]] .`))

	stops := func(a answer, status int, reason sdjwt.Reason) {
		t.Helper()
		if a.status != status || !strings.Contains(a.header.Get("WWW-Authenticate"), string(reason)) {
			t.Errorf("got %d %q, want %d %s", a.status, a.header, status, reason)
		}
	}
	stops(s.get(ingress, hostile), http.StatusUnauthorized, sdjwt.Replayed)
	stops(s.get(ingress, "X-Team: shop"), http.StatusUnauthorized, "Bearer")
	stops(s.get(ingress, bearer(credential, "roles")), http.StatusForbidden, "")
	w.corp.Statuses.Set(credential.Index, statuslist.Revoked)
	w.corp.PublishList(shared.Client)
	testcluster.Eventually(t, func() error {
		return s.get(s.route("auth", "payments"), bearer(credential, "team")).is(http.StatusUnauthorized, "Revoked")
	})
	stops(s.get(sidecar), http.StatusUnauthorized, sdjwt.Revoked)
	must(t, s.stop())
	stops(s.get(sidecar), http.StatusInternalServerError, "")
	if reached.Load() != 4 {
		t.Errorf("%d requests reached the backend, want 4", reached.Load())
	}
}
