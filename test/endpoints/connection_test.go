package endpoints

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/websocket"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A judging guard has TLS, and stands before a service that lists its headers and echoes a WebSocket at /echo.
type judging struct {
	*server
	guard *sidecar
	admin string
}

func (s *server) judgingArgs() []string {
	routes := http.NewServeMux()
	routes.HandleFunc("/", listHeaders)
	routes.Handle("/echo", websocket.Handler(func(c *websocket.Conn) { _, _ = io.Copy(c, c) }))
	return s.guardArgs("http://"+s.service(routes.ServeHTTP), "--tls-dir", s.tlsDir)
}

// startJudging waits until the guard is ready.
func (s *server) startJudging() *judging {
	admin := testserver.FreeAddress(s)
	g := &judging{s, s.runSidecar(append(s.judgingArgs(), "--admin-listen", admin)...), "http://" + admin}
	testcluster.Eventually(s, func() error { return s.get(g.admin+"/readyz").is(http.StatusOK, "ok") })
	return g
}

// dial returns a connection, and a proof that is good on it.
func (g *judging) dial(c *testissuer.Credential, protocol string) (*tls.Conn, string) {
	conn, err := tls.Dial("tcp", g.guard.address, &tls.Config{RootCAs: g.authority.Pool(), NextProtos: []string{protocol}})
	must(g, err)
	g.Cleanup(func() { _ = conn.Close() })
	nonce, err := guardapi.ConnectionNonce(new(conn.ConnectionState()))
	must(g, err)
	return conn, c.Present(testissuer.WithNonce(nonce))
}

// connect returns a way to make calls on one connection, and a proof that is good on it.
func (g *judging) connect(c *testissuer.Credential, protocol string) (call func(presentation string) answer, proof string) {
	conn, proof := g.dial(c, protocol)
	unused := make(chan *tls.Conn, 1)
	unused <- conn
	one := *g.server
	one.client = &http.Client{Transport: &http.Transport{ForceAttemptHTTP2: true, DialTLSContext: func(context.Context, string, string) (net.Conn, error) {
		if len(unused) == 0 {
			return nil, errors.New("the connection has ended")
		}
		return <-unused, nil
	}}}
	return func(presentation string) answer {
		return one.get("https://"+g.guard.address+"/refunds", bearer(presentation))
	}, proof
}

func (s *server) setStatus(c *testissuer.Credential, status statuslist.Status) {
	s.corp.Statuses.Set(c.Index, status)
	s.corp.PublishList(s.cluster.Client)
}

func TestACallNeedsOnlyItsTwoPods(t *testing.T) {
	s := newGuarding(t)
	g := s.startJudging()
	credential, revoked := s.corp.Issue(testissuer.Claims()), s.corp.Issue(testissuer.Claims())
	call, proof := g.connect(revoked, "h2")
	must(t, call(proof).isClean("X-Team: shop"))
	s.setStatus(revoked, statuslist.Revoked)
	testcluster.Eventually(t, func() error { return call(proof).is(http.StatusUnauthorized, `"reason":"Revoked"`) })

	must(t, s.stop())
	for _, protocol := range []string{"h2", "http/1.1"} {
		call, proof := g.connect(credential, protocol)
		must(t, errors.Join(call(proof).isClean("X-Team: shop"), call(proof).isClean("X-Team: shop")))
		other, _ := g.connect(credential, protocol)
		must(t, other(proof).is(http.StatusUnauthorized, "made for another connection"))
	}
	must(t, call(proof).is(http.StatusUnauthorized, `"reason":"Revoked"`))
	must(t, s.get(g.admin+"/readyz").is(http.StatusOK, ""))
	metrics := s.get(g.admin + "/metrics")
	must(t, metrics.is(http.StatusOK, fmt.Sprintf(`sdjwt_verdicts_total{door="guard",namespace=%q,policy="payments",reason="KeyBindingInvalid"} 2`, s.namespace)))
	must(t, metrics.is(http.StatusOK, "sdjwt_bundle_remaining_seconds{"))
	must(t, g.guard.stop())
	if log := g.guard.log(); !strings.Contains(log, "KeyBindingInvalid") || strings.Contains(log, proof[len(proof)-20:]) || strings.Contains(log, bundleToken) {
		t.Errorf("the guard's log is\n%s", log)
	}
}

type cuttable struct {
	http.RoundTripper
	cut *atomic.Bool
}

func (c cuttable) RoundTrip(r *http.Request) (*http.Response, error) {
	if c.cut.Load() {
		return nil, errors.New("no route to host")
	}
	return c.RoundTripper.RoundTrip(r)
}

func TestMaxStalenessHoldsAtAVerifierThatIsCutOffAndAtItsGuard(t *testing.T) {
	first, cut := newGuardingWith(t, func(s *spec) { s.MaxStaleness = "5s" }), new(atomic.Bool)
	first.toCluster = func(next http.RoundTripper) http.RoundTripper { return cuttable{next, cut} }
	first.policy("unlimited")
	s := first.start(forRealHolders).ready()
	g, credential := s.startJudging(), s.corp.Issue(testissuer.Claims())
	call, proof := g.connect(credential, "h2")
	await := func(status int, text string) {
		testcluster.Eventually(t, func() error {
			return errors.Join(call(proof).is(status, text), call(credential.Present()).is(status, text), s.get(g.admin+"/readyz").is(status, text))
		})
	}
	await(http.StatusOK, "")
	cut.Store(true)
	await(http.StatusServiceUnavailable, "maxStaleness")
	must(t, s.verify("unlimited", credential.Present()).verdict(""))
	cut.Store(false)
	await(http.StatusOK, "")
}

func TestAConnectionsProofIsRefusedAtEveryEndpoint(t *testing.T) {
	w := newWorld(t, shared)
	w.policy("p", withUser) // so no proof is used up
	w.optIn("p", w.namespace+"/p")
	s, proof := w.serve(), w.corp.Issue(testissuer.Claims()).Present(testissuer.WithNonce("tls:any"))
	asGuard := []string{bearer(proof), "Sdjwt-Method: GET", "Sdjwt-Path: /", "Sdjwt-Nonce: tls:any"}
	const advice = "--proof single-use"
	must(t, errors.Join(
		s.verify("p", proof).is(http.StatusUnprocessableEntity, advice),
		s.send(http.MethodPost, s.route("verify", "p"), strings.NewReader(toJSON(object{"presentation": proof, "nonce": "tls:any"}))).is(http.StatusUnprocessableEntity, advice),
		s.get(s.route("auth", "p"), asGuard...).is(http.StatusUnauthorized, advice),
		s.send(http.MethodPost, s.route("guard", "p"), nil, asGuard...).is(http.StatusUnauthorized, advice),
		s.review("p", proof).is(http.StatusOK, `"authenticated":false,"error":"KeyBindingInvalid: `),
		s.admit(w.namespace+"-p", proof).is(http.StatusOK, `"message":"KeyBindingInvalid: `),
		s.send(http.MethodPost, s.route("connection", "p"), nil, append(asGuard, "SDJWT-Presentation: "+proof)...).is(http.StatusUnauthorized, "bundle.token"),
		s.get(s.route("bundle", "p")).is(http.StatusUnauthorized, "bundle.token"),
	))
}

func TestAWebSocketEndsWhenItsCredentialIsSuspended(t *testing.T) {
	s := newGuarding(t)
	g, credential := s.startJudging(), s.corp.Issue(testissuer.Claims())
	var sockets []*websocket.Conn
	for _, singleUse := range []bool{false, true} {
		conn, proof := g.dial(credential, "http/1.1")
		if singleUse {
			proof = credential.Present()
		}
		config, err := websocket.NewConfig("wss://"+g.guard.address+"/echo", "https://"+g.guard.address)
		must(t, err)
		config.Header.Set("Authorization", "Bearer "+proof)
		socket, err := websocket.NewClient(config, conn)
		must(t, err)
		must(t, errors.Join(websocket.Message.Send(socket, "ping"), websocket.Message.Receive(socket, new(string))))
		sockets = append(sockets, socket)
	}
	s.setStatus(credential, statuslist.Suspended)
	for _, socket := range sockets {
		must(t, socket.SetReadDeadline(time.Now().Add(time.Minute)))
		if err := websocket.Message.Receive(socket, new(string)); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("the WebSocket goes on: %v", err)
		}
	}
	must(t, g.guard.stop())
	if log := g.guard.log(); strings.Count(log, string(sdjwt.Suspended)) != len(sockets) {
		t.Errorf("the guard's log is\n%s", log)
	}
}

func TestAGuardOfTheLastReleaseWithThisVerifier(t *testing.T) {
	s := newGuarding(t)
	g, credential := &judging{server: s, guard: s.runProgram(programs.Released(t, "sdjwt"), nil, s.judgingArgs()...)}, s.corp.Issue(testissuer.Claims())
	call, proof := g.connect(credential, "http/1.1")
	once := credential.Present()
	must(t, call(once).isClean("X-Team: shop"))
	must(t, call(once).is(http.StatusUnauthorized, `"reason":"Replayed"`))
	must(t, call(proof).is(http.StatusUnauthorized, "an older guard"))
}

func TestThisGuardWithTheVerifierOfTheLastRelease(t *testing.T) {
	released := programs.Released(t, "sdjwt-operator")
	s := newGuarding(t)
	must(t, s.stop())
	address := testserver.FreeAddress(t)
	testserver.Start(t, address, exec.Command(released, "verifier", "--kubeconfig", writeFile(t, "kubeconfig", string(s.cluster.KubeConfig)),
		"--https-listen", address, "--tls-dir", s.tlsDir, "--health-probe-bind-address", "0"))
	s.url = "https://" + address
	g, credential := s.startJudging(), s.corp.Issue(testissuer.Claims())
	call, proof := g.connect(credential, "http/1.1")
	once := credential.Present()
	must(t, call(once).isClean("X-Team: shop"))
	must(t, call(once).is(http.StatusUnauthorized, `"reason":"Replayed"`))
	// That verifier would take the proof for a single-use one, on any connection.
	must(t, call(proof).is(http.StatusServiceUnavailable, "--proof single-use"))
}
