package endpoints

import (
	"crypto/tls"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

// With a connection's proof, a 401 that no guard has marked is taken for an older guard's.

func TestTheServicesOwn401ReachesACallerWithAConnectionsProof(t *testing.T) {
	s := newGuarding(t)
	login := func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "wrong password", http.StatusUnauthorized) }
	middleware, err := workload.NewGuard(workload.GuardOptions{Dir: s.policyMount(), Open: []string{"/open"}})
	must(t, err)
	wrapped := httptest.NewUnstartedServer(middleware.Wrap(http.HandlerFunc(login)))
	wrapped.TLS = &tls.Config{Certificates: []tls.Certificate{s.authority.Loopback(t)}}
	wrapped.StartTLS()
	defer wrapped.Close()
	for _, guard := range []string{wrapped.URL, "https://" + s.guardBefore("http://"+s.service(login), "--tls-dir", s.tlsDir, "--open", "/open")} {
		proxy := "http://" + s.sidecar(nil, s.proxyArgs(guard, "--proof", "connection")...)
		must(t, s.get(proxy).is(http.StatusUnauthorized, "wrong password"))
		must(t, s.get(proxy+"/open").is(http.StatusUnauthorized, "wrong password"))
	}
}

func TestACallThatIsCutBeforeItsAnswerIsToldWhy(t *testing.T) {
	t.Parallel()
	s := newGuarding(t)
	credential, waiting := s.corp.Issue(testissuer.Claims()), make(chan struct{})
	service := s.service(func(_ http.ResponseWriter, r *http.Request) { close(waiting); <-r.Context().Done() })
	guard := s.guardBefore("http://"+service, "--tls-dir", s.tlsDir)
	proxy := s.sidecar(nil, s.proxyArgs("https://"+guard, "--proof", "connection", "--credential", s.mount(credential))...)
	answered := make(chan answer)
	go func() { answered <- s.get("http://" + proxy) }()
	<-waiting
	s.corp.Statuses.Set(credential.Index, statuslist.Revoked)
	s.corp.PublishList(s.cluster.Client)
	must(t, (<-answered).is(http.StatusUnauthorized, "Revoked"))
}
