package local

import (
	"bufio"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/guard"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/webhook"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// The verifier's endpoints here are the real ones, and the test stands in for their watch, so that
// it decides what each replica has seen. test/endpoints has the commands and an API server.

const token = "the-token"

var (
	policyName = bundle.Name{Namespace: "shop", Name: "p"}
	quiet      = slog.New(slog.DiscardHandler)
)

type spec = v1alpha1.PresentationPolicySpec

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A world has the issuer shop/corp, the policy shop/p, and a Service in front of the verifier's replicas.
type world struct {
	*testing.T
	clock     *testissuer.Clock
	corp      *testissuer.Issuer
	authority *testserver.Authority
	version   uint64

	*replica // the first
	service  *httptest.Server
	// streams and calls are the replicas that get new requests for a bundle, and all others.
	streams, calls   atomic.Pointer[http.Handler]
	opened, fellBack atomic.Int64
}

func newWorld(t *testing.T, changes ...func(*spec)) *world {
	t.Parallel()
	w := &world{T: t, clock: testissuer.NewClock(), authority: testserver.NewAuthority(t, nil)}
	w.corp = testissuer.New(t, "shop", "corp", w.clock.Now)
	w.replica = w.newReplica()
	w.setKey(w.replica)
	w.setList(w.replica)
	w.setPolicy(w.replica, changes...)
	w.service = httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		to := &w.calls
		switch {
		case strings.HasPrefix(r.URL.Path, guardapi.BundlePrefix):
			to = &w.streams
			w.opened.Add(1)
		case strings.HasPrefix(r.URL.Path, guardapi.FallbackPrefix):
			w.fellBack.Add(1)
		}
		(*to.Load()).ServeHTTP(out, r)
	}))
	t.Cleanup(w.service.Close)
	w.turnTo(w.replica)
	return w
}

// turnTo has one handler take the place of the replicas so far.
func (w *world) turnTo(handler http.Handler) {
	w.streams.Store(&handler)
	w.calls.Store(&handler)
	w.service.CloseClientConnections()
}

func asHandler(r *replica) http.Handler { return r }

var away = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })

// awaitTries waits until the guard has been turned away from a new request for its bundle.
func (w *world) awaitTries() { w.await(&w.opened, w.opened.Load()+2) }

func (w *world) await(requests *atomic.Int64, n int64) {
	w.Helper()
	testcluster.Eventually(w, func() error {
		if got := requests.Load(); got < n {
			return fmt.Errorf("%d requests have come, not %d", got, n)
		}
		return nil
	})
}

type replica struct {
	*webhook.Handler
	age atomic.Int64
}

func (w *world) newReplica() *replica {
	r, cluster, registry := &replica{}, trust.NewCluster(), prometheus.NewRegistry()
	age := func() time.Duration { return time.Duration(r.age.Load()) }
	verdicts := verdict.NewRecorder(registry, quiet)
	w.Cleanup(verdicts.Flush)
	r.Handler = webhook.New(webhook.Options{
		Policies: policy.NewSet(policy.Environment{Cluster: cluster, Replay: replay.NewMemory(10_000, w.clock.Now), Now: w.clock.Now, Age: age}),
		Cluster:  cluster, Ready: func() bool { return true }, Age: age, Stopping: w.Context().Done(),
		MaxInFlight: 16, Verdicts: verdicts, Registry: registry,
	})
	return r
}

// twin returns a replica that has seen what the first has so far.
func (w *world) twin() *replica {
	r, seen := w.newReplica(), w.Policies.Bundle(policyName)
	r.Policies.Put(seen.Policy)
	r.Cluster.SetKey(seen.Keys[0])
	r.Cluster.SetList(seen.Lists[0])
	return r
}

func (w *world) stamp(meta *bundle.Meta) {
	w.version++
	meta.Version = w.version
}

func (w *world) setKey(r *replica) {
	key := objects.Key(w.corp.Object())
	w.stamp(&key.Meta)
	r.Cluster.SetKey(key)
}

func (w *world) setList(r *replica) {
	list := objects.List(w.corp.List())
	w.stamp(&list.Meta)
	r.Cluster.SetList(list)
}

func (w *world) addList(name string) {
	list := objects.List(w.corp.List())
	list.Name.Name = name
	w.stamp(&list.Meta)
	w.Cluster.SetList(list)
}

func (w *world) setStatus(c *testissuer.Credential, status statuslist.Status) {
	w.corp.Statuses.Set(c.Index, status)
	w.setList(w.replica)
}

func hashOf(token string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(token))) }

func (w *world) setPolicy(r *replica, changes ...func(*spec)) {
	object := w.corp.Policy("p")
	object.Spec.Headers, object.Status.TokenHash = map[string]string{"X-Team": "team"}, hashOf(token)
	for _, change := range changes {
		change(&object.Spec)
	}
	p := objects.Policy(object)
	w.stamp(&p.Meta)
	r.Policies.Put(p)
}

// A guarded service says which headers it got. At /stream it then runs until its call is ended.
type guarded struct {
	*world
	judge    *Judge // nil for middleware
	secret   *mounttest.Mount
	address  string
	registry *prometheus.Registry
	ended    chan error
}

func (w *world) files(token string) map[string][]byte {
	return map[string][]byte{mount.VerifierURLFile: []byte(w.service.URL), mount.PolicyFile: []byte("shop/p"), mount.BundleTokenFile: []byte(token)}
}

// guard returns one that has its bundle.
func (w *world) guard() *guarded { return w.start(token, true).caughtUp() }

func (w *world) start(token string, judges bool) *guarded {
	g := &guarded{world: w, secret: mounttest.New(w, 0), registry: prometheus.NewRegistry(), ended: make(chan error, 16)}
	g.secret.Swap(w.files(token))
	options := guard.Options{Dir: g.secret.Dir, Log: quiet, Open: []string{"/healthz"}}
	if judges {
		g.judge = New(Options{Verdicts: verdict.NewRecorder(g.registry, quiet), Log: quiet, Now: w.clock.Now})
		g.registry.MustRegister(g.judge)
		w.Cleanup(g.judge.Verdicts.Flush)
		options.Judge = g.judge
	}
	checker, err := guard.New(options)
	must(w, err)
	server := httptest.NewUnstartedServer(checker.Wrap(http.HandlerFunc(g.serve)))
	server.TLS = &tls.Config{Certificates: []tls.Certificate{w.authority.Loopback(w)}}
	if judges {
		var following sync.WaitGroup
		following.Go(func() { g.judge.Follow(w.Context(), checker.OpenBundle) })
		w.Cleanup(following.Wait)
		server.Config.ConnContext = checker.ConnContext
	}
	server.StartTLS()
	w.Cleanup(server.Close)
	g.address = server.Listener.Addr().String()
	return g
}

func (g *guarded) serve(w http.ResponseWriter, r *http.Request) {
	_ = r.Header.Write(w)
	if r.URL.Path == "/stream" {
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
		g.ended <- context.Cause(r.Context())
	}
}

// caughtUp waits until the guard has what the first replica has.
func (g *guarded) caughtUp() *guarded {
	g.Helper()
	testcluster.Eventually(g, func() error {
		if held, want := g.judge.held.Load(), g.Policies.Bundle(policyName).Revision(); held == nil || fmt.Sprint(held.Revision()) != fmt.Sprint(want) {
			return fmt.Errorf("the guard is at %s, not at %v", g.judge.Position(), want)
		}
		return nil
	})
	return g
}

func (g *guarded) metrics() string {
	response := httptest.NewRecorder()
	promhttp.HandlerFor(g.registry, promhttp.HandlerOpts{}).ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/", nil))
	return response.Body.String()
}

// A line is one TLS connection to a guard.
type line struct {
	*tls.Conn
	t      *testing.T
	reader *bufio.Reader
	nonce  string
}

func (g *guarded) dial(changes ...func(*tls.Config)) *line {
	config := &tls.Config{RootCAs: g.authority.Pool()}
	for _, change := range changes {
		change(config)
	}
	conn, err := tls.Dial("tcp", g.address, config)
	must(g, err)
	g.Cleanup(func() { _ = conn.Close() })
	nonce, _ := guardapi.ConnectionNonce(new(conn.ConnectionState()))
	return &line{conn, g.T, bufio.NewReader(conn), nonce}
}

func (l *line) prove(c *testissuer.Credential, changes ...func(*sdjwt.PresentOptions)) string {
	return c.Present(append(changes, testissuer.WithNonce(l.nonce))...)
}

// open takes a call like "GET /", and headers like "Name: value".
func (l *line) open(call, presentation string, headers ...string) *http.Response {
	l.t.Helper()
	fmt.Fprint(l, strings.Join(append([]string{call + " HTTP/1.1", "Host: p", "Authorization: Bearer " + presentation}, headers...), "\r\n"), "\r\n\r\n")
	response, err := http.ReadResponse(l.reader, nil)
	must(l.t, err)
	return response
}

type answer struct {
	status          int
	challenge, body string
	reason          sdjwt.Reason
}

func (l *line) send(call, presentation string, headers ...string) answer {
	l.t.Helper()
	response := l.open(call, presentation, headers...)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(l.t, err)
	var refusal struct{ Reason sdjwt.Reason }
	_ = json.Unmarshal(body, &refusal) // a pass is no JSON
	return answer{response.StatusCode, response.Header.Get("WWW-Authenticate"), string(body), refusal.Reason}
}

const valid sdjwt.Reason = ""

func (l *line) gives(presentation string, want sdjwt.Reason) error {
	if got := l.send("GET /", presentation); got.reason != want || (want == valid) != (got.body == "X-Team: shop\r\n") {
		return fmt.Errorf("got %+v, want %q", got, string(want))
	}
	return nil
}

func (l *line) awaits(presentation string, want sdjwt.Reason) {
	l.t.Helper()
	testcluster.Eventually(l.t, func() error { return l.gives(presentation, want) })
}
