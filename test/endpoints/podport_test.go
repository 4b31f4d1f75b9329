package endpoints

import (
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

func TestPlainHTTPBesideThePolicysCertificate(t *testing.T) {
	for _, mode := range []v1alpha1.PolicyMode{"Enforce", "Audit"} {
		t.Run(string(mode), func(t *testing.T) {
			s := newGuardingWith(t, func(s *spec) { s.Headers, s.Mode = map[string]string{"X-Team": "team"}, mode })
			service := httptest.NewServer(http.HandlerFunc(listHeaders))
			defer service.Close()
			dir, credential := s.policyMount(), s.corp.Issue(testissuer.Claims())
			guard := s.sidecar(nil, "guard", "--policy", dir, "--upstream", service.URL, "--keep-authorization", "--open", "/healthz")
			must(t, rawGet(t, guard, "/", bearer(credential.Present())).is(http.StatusOK, "X-Team: shop"))

			for _, name := range []string{mount.TLSKeyFile, mount.TLSCertFile} {
				must(t, os.Symlink(filepath.Join(s.tlsDir, name), filepath.Join(dir, "..data", name)))
				must(t, os.Symlink(filepath.Join("..data", name), filepath.Join(dir, name)))
			}
			must(t, s.get("http://"+s.proxyTo("https://"+guard)).is(http.StatusOK, "X-Team: shop"))
			must(t, rawGet(t, guard, "/healthz", "X-Team: forged").isClean("served /healthz"))
			for _, header := range []string{bearer(credential.Present()), "SDJWT-Presentation: " + credential.Present(), "X-Team: forged"} {
				if got := rawGet(t, guard, "/", header); mode == "Enforce" {
					must(t, got.is(http.StatusUnauthorized, "only over https"))
				} else if must(t, got.isClean("served /")); strings.Contains(got.body, "~") {
					t.Errorf("the service got a presentation: %s", got.body)
				}
			}
			if mode == "Audit" {
				must(t, rawGet(t, guard, "/", bearer("user")).is(http.StatusOK, bearer("user")))
			}
		})
	}
}

func TestAGuardOnTheApplicationsOwnPort(t *testing.T) {
	podIPs := []string{"127.0.0.2", "::1"}
	for _, ip := range podIPs {
		listener, err := net.Listen("tcp", net.JoinHostPort(ip, "0"))
		if err != nil {
			t.Skip(err)
		}
		must(t, listener.Close())
	}
	s := newGuarding(t)
	application := httptest.NewServer(http.HandlerFunc(listHeaders))
	defer application.Close()
	_, port, _ := strings.Cut(application.Listener.Addr().String(), ":")
	guard := func(admin string, ips ...string) *exec.Cmd {
		return exec.Command(programs.Current(t, "sdjwt"), "guard", "--policy", s.policyMount(), "--upstream", application.URL, "--listen", port,
			"--pod-ips", strings.Join(ips, ","), "--admin-listen", admin, "--probe", `{"name": "app/readinessProbe", "httpGet": {"path": "/ready"}}`)
	}
	admin := testserver.FreeAddress(t)
	for ips, cause := range map[string]string{"127.0.0.2,127.0.0.1": "the application has the port", "": "one address or more", "$(POD_IPS)": "is no IP address"} {
		if output, err := guard(admin, ips).CombinedOutput(); err == nil || !strings.Contains(string(output), cause) {
			t.Errorf("with %q: %v, %s", ips, err, output)
		}
	}

	testserver.Start(t, admin, guard(admin, podIPs...))
	for _, ip := range podIPs {
		must(t, rawGet(t, net.JoinHostPort(ip, port), "/ready").is(http.StatusUnauthorized, "Malformed"))
		must(t, rawGet(t, net.JoinHostPort(ip, port), "/", bearer(s.corp.Issue(testissuer.Claims()).Present())).is(http.StatusOK, "X-Team: shop"))
	}
	must(t, rawGet(t, admin, "/probes/app/readinessProbe").is(http.StatusOK, ""))
	must(t, rawGet(t, admin, "/ready").is(http.StatusNotFound, ""))
	application.Close()
	must(t, rawGet(t, admin, "/probes/app/readinessProbe").is(http.StatusBadGateway, "did not answer"))
}
