package endpoints

import (
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/services"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

func (s *server) eventually(url string, status int, text string) {
	s.Helper()
	testcluster.Eventually(s, func() error { return s.get(url).is(status, text) })
}

func TestTheProxyListensBeforeItAsksForThePodsCredential(t *testing.T) {
	s := newGuarding(t)
	address, admin, asked := testserver.FreeAddress(t), testserver.FreeAddress(t), make(chan error, 1)
	controller := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		conn, err := net.Dial("tcp", address)
		if err == nil {
			conn.Close()
		}
		select {
		case asked <- err:
		default:
		}
		w.WriteHeader(http.StatusServiceUnavailable)
	}))
	defer controller.Close()
	token, err := jose.SignJWT("ES256", s.corp.Signer().Signer, nil, map[string]any{"aud": controller.URL})
	must(t, err)
	folder := mounttest.New(t, 0)
	folder.Swap(map[string][]byte{
		mount.TokenFile: []byte(token), mount.IssuerURLFile: []byte(controller.URL + "/shop/billing"),
		mount.CAFile: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: controller.Certificate().Raw}),
	})
	s.launch(s.proxyArgs("http://"+s.service(describeCall), "--credential", folder.Dir, "--listen", address, "--admin-listen", admin)...)
	must(t, <-asked)
	s.eventually("http://"+admin+"/readyz", http.StatusServiceUnavailable, "waiting for the pod's first credential")
	must(t, s.get("http://"+admin+"/healthz").is(http.StatusOK, "ok"))
	must(t, s.get("http://"+admin+"/metrics").is(http.StatusOK, "sdjwt_proxy_credential_remaining_seconds 0\n"))
}

func TestTheSidecarsCountTheirCalls(t *testing.T) {
	s := newGuarding(t)
	service, guardAdmin, proxyAdmin := s.service(describeCall), testserver.FreeAddress(t), testserver.FreeAddress(t)
	guard := s.guardBefore("http://"+service, "--admin-listen", guardAdmin, "--open", "/open")
	replicas := newBalancer(t, s.guardBefore("http://"+testserver.FreeAddress(t)), guard)
	proxy := "http://" + s.sidecar(nil, s.proxyArgs("http://"+replicas.address, "--admin-listen", proxyAdmin)...)
	must(t, s.get("http://"+proxyAdmin+"/readyz").is(http.StatusOK, "ok"))
	must(t, s.get(proxy+"/chosen").is(http.StatusOK, "team=shop"))
	replicas.set(guard)
	must(t, s.get(proxy+"/admin").is(http.StatusForbidden, "RuleFailed"))
	must(t, s.get(proxy+"/open").is(http.StatusOK, "GET"))

	calls := func(code int, sidecar, upstream, verdict string, count int) string {
		return fmt.Sprintf(`sdjwt_sidecar_calls_total{code="%d",sidecar=%q,upstream=%q,verdict=%q} %d`, code, sidecar, upstream, verdict, count)
	}
	for admin, lines := range map[string][]string{
		guardAdmin: {calls(200, "guard", service, "Passed", 1), calls(200, "guard", service, "Open", 1), calls(403, "guard", service, "RuleFailed", 1)},
		proxyAdmin: {
			calls(200, "proxy", replicas.address, "Passed", 2), calls(403, "proxy", replicas.address, "RuleFailed", 1),
			fmt.Sprintf(`sdjwt_sidecar_resends_total{sidecar="proxy",upstream=%q} 1`, replicas.address),
			fmt.Sprintf(`sdjwt_sidecar_call_duration_seconds_count{sidecar="proxy",upstream=%q} 3`, replicas.address),
		},
	} {
		for _, line := range lines {
			s.eventually("http://"+admin+"/metrics", http.StatusOK, line+"\n")
		}
		if text := s.get("http://" + admin + "/metrics").body; strings.Contains(text, "chosen") || strings.Contains(text, "remaining_seconds 0\n") {
			t.Error(text)
		}
	}
}

// secretOf returns the files of a credential's Secret that lists these services.
func (s *server) secretOf(credential *testissuer.Credential, list ...services.Service) map[string][]byte {
	files, err := mount.ReadFiles(s.mount(credential), mount.CredentialFile(0), mount.HolderKeyFile(0), mount.IssuerKeysFile)
	must(s, err)
	files[mount.ServicesCAFile] = s.authority.PEM()
	files[mount.ServicesFile], err = services.Marshal(list)
	must(s, err)
	return files
}

// entry returns one for a free port, and the address that it is offered at.
func entry(t *testing.T, url string, disclose ...string) (services.Service, string) {
	address := testserver.FreeAddress(t)
	port, err := strconv.Atoi(strings.TrimPrefix(address, "127.0.0.1:"))
	must(t, err)
	return services.Service{
		URL: url, Port: port, Disclose: disclose, Audience: testissuer.Audience, Proof: services.SingleUse, Header: services.PresentationHeader, InCluster: true,
	}, "http://" + address
}

func TestOneProxyServesEveryServiceAndFollowsEdits(t *testing.T) {
	s := newGuarding(t)
	guard := "https://" + s.guardBefore("http://"+s.service(describeCall), "--tls-dir", s.tlsDir)
	hanging := make(chan struct{})
	payments, paymentsURL := entry(t, guard, "team")
	hangs, hangsURL := entry(t, "http://"+s.service(func(_ http.ResponseWriter, r *http.Request) { close(hanging); <-r.Context().Done() }))
	outside, outsideURL := entry(t, guard)
	reserved, reservedURL := entry(t, guard)
	payments.Proof, outside.InCluster = services.Connection, false

	credential, secret, admin := s.corp.Issue(testissuer.Claims()), mounttest.New(t, 0), testserver.FreeAddress(t)
	secret.Swap(s.secretOf(credential, reserved, hangs, payments, outside))
	proxy := s.launch("proxy", "--credential", secret.Dir, "--admin-listen", admin, "--reserved-ports", fmt.Sprint(reserved.Port))
	s.eventually("http://"+admin+"/readyz", http.StatusOK, "ok")
	waiting, err := net.Dial("tcp", strings.TrimPrefix(hangsURL, "http://"))
	must(t, err)
	defer waiting.Close()
	fmt.Fprint(waiting, "GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
	<-hanging
	must(t, s.get(paymentsURL, "Authorization: Basic dTpw").is(http.StatusOK, "team=shop presented=true"))
	must(t, s.get(outsideURL).is(http.StatusBadGateway, "unknown authority")) // the services' CA is for the cluster alone
	must(t, s.get(reservedURL).is(0, "connection refused"))
	must(t, s.get("http://"+admin+"/metrics").is(http.StatusOK, "sdjwt_proxy_services_not_offered 1\n"))

	added, addedURL := entry(t, guard, "team")
	payments.Disclose, added.Audience = nil, "https://other.example"
	secret.Swap(s.secretOf(credential, payments, added))
	s.eventually(addedURL, http.StatusUnauthorized, "the key binding's aud")
	must(t, s.get(paymentsURL).is(http.StatusOK, "team= "))
	s.eventually(outsideURL, 0, "connection refused")

	must(t, os.WriteFile(filepath.Join(secret.Dir, mount.ServicesFile), []byte(`{"version":2}`), 0o600))
	s.eventually("http://"+admin+"/metrics", http.StatusOK, "sdjwt_proxy_services_not_offered 1\n")
	must(t, s.get(paymentsURL).is(http.StatusOK, "team= "))
	waiting.Close()
	must(t, proxy.stop())
	if log := proxy.log(); strings.Count(log, "the pod uses that port itself") != 1 || strings.Count(log, "upgrade the sidecar") != 1 {
		t.Error(log)
	}
}

func TestACallThatIsRefusedAsRevokedGoesAgainWithTheNewCredential(t *testing.T) {
	s := newGuarding(t)
	old, next, secret := s.corp.Issue(testissuer.Claims()), s.corp.Issue(testissuer.Claims()), mounttest.New(t, 0)
	secret.Swap(s.secretOf(old))
	s.corp.Statuses.Set(old.Index, statuslist.Revoked)
	s.corp.PublishList(s.cluster.Client)
	renewal := make(chan map[string][]byte, 1)
	front := testserver.InFrontOf(t, "http://"+s.guardBefore("http://"+s.service(describeCall)), func(http.ResponseWriter, *http.Request) bool {
		select {
		case files := <-renewal: // while the call is on its way
			secret.Swap(files)
		default:
		}
		return false
	})
	front.Start()
	proxy := "http://" + s.sidecar(nil, s.proxyArgs(front.URL, "--credential", secret.Dir)...)
	s.eventually(proxy, http.StatusUnauthorized, "Revoked")
	renewal <- s.secretOf(next)
	must(t, s.send(http.MethodPost, proxy, strings.NewReader("refund")).is(http.StatusOK, "body=refund"))
}
