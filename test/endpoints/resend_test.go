package endpoints

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"google.golang.org/grpc/codes"
	pb "google.golang.org/grpc/interop/grpc_testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

// A balancer is a Service: it gives each new connection to the next of its endpoints.
type balancer struct {
	address   string
	endpoints atomic.Pointer[[]string]
}

func (b *balancer) set(endpoints ...string) { b.endpoints.Store(&endpoints) }

func newBalancer(t testing.TB, endpoints ...string) *balancer {
	listener := testserver.Listen(t)
	b := &balancer{address: listener.Addr().String()}
	b.set(endpoints...)
	go func() {
		for turn := 0; ; turn++ {
			caller, err := listener.Accept()
			if err != nil {
				return
			}
			endpoints := *b.endpoints.Load()
			pod, err := net.Dial("tcp", endpoints[turn%len(endpoints)])
			if err != nil {
				caller.Close()
				continue
			}
			go func() { _, _ = io.Copy(pod, caller); pod.Close() }()
			go func() { _, _ = io.Copy(caller, pod); caller.Close() }()
		}
	}()
	return b
}

// A ledger is a service that counts how often it has run each POST.
type ledger struct {
	runs  sync.Map
	twice atomic.Int32
}

func (l *ledger) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	if _, again := l.runs.LoadOrStore(string(body), true); again {
		l.twice.Add(1)
	}
	_, _ = w.Write(body)
}

// postSteadily has eight callers POST until stop is called, which fails the test if one was lost.
// await returns after that many further calls.
func (s *server) postSteadily(url string) (await func(calls int32), stop func()) {
	var (
		sent, stopped atomic.Int32
		callers       sync.WaitGroup
	)
	caller := *s
	caller.client = plainClient(s, false)
	for range 8 {
		callers.Go(func() {
			for stopped.Load() == 0 {
				order := fmt.Sprintf("order %d;", sent.Add(1))
				if err := caller.send(http.MethodPost, url, strings.NewReader(order)).is(http.StatusOK, order); err != nil {
					s.Error(err)
					stopped.Store(1)
				}
			}
		})
	}
	stop = func() { stopped.Store(1); callers.Wait() }
	s.Cleanup(stop)
	return func(calls int32) {
		for goal := sent.Load() + calls; sent.Load() < goal && stopped.Load() == 0; {
			time.Sleep(time.Millisecond)
		}
	}, stop
}

func TestNoPOSTIsLostOrRepeatedWhileGuardsAreReplaced(t *testing.T) {
	t.Parallel()
	for scheme, flags := range map[string][]string{"http": nil, "https": nil, "https and a connection's proofs": {"--proof", "connection"}} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			s, orders, scheme := newGuarding(t), new(ledger), strings.Fields(scheme)[0]
			app, secure := "http://"+s.service(orders.ServeHTTP), map[string][]string{"https": {"--tls-dir", s.tlsDir}}[scheme]
			guard := s.runSidecar(s.guardArgs(app, secure...)...)
			service := newBalancer(t, guard.address)
			await, stop := s.postSteadily("http://" + s.sidecar(nil, s.proxyArgs(scheme+"://"+service.address, flags...)...))
			var stopping sync.WaitGroup
			for range 4 {
				await(100)
				next := s.runSidecar(s.guardArgs(app, secure...)...)
				service.set(next.address)
				old := guard
				stopping.Go(func() {
					if err := old.stop(); err != nil {
						t.Error(err)
					}
				})
				guard = next
			}
			stopping.Wait()
			await(100)
			if stop(); orders.twice.Load() > 0 {
				t.Errorf("%d ran twice", orders.twice.Load())
			}
		})
	}
}

func TestNoPOSTIsLostWhenTheApplicationEndsBeforeItsGuard(t *testing.T) {
	t.Parallel()
	s, orders := newGuarding(t), new(ledger)
	var ending atomic.Bool
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if ending.Load() {
			w.Header().Set("Connection", "close")
		}
		orders.ServeHTTP(w, r)
	}))
	defer app.Close()
	old := s.runSidecar(s.guardArgs(app.URL, "--tls-dir", s.tlsDir)...)
	service := newBalancer(t, old.address)
	await, stop := s.postSteadily("http://" + s.proxyTo("https://"+service.address))
	await(100)

	// The Service has yet to drop the pod whose application takes no more connections.
	service.set(old.address, s.guardBefore("http://"+s.service(orders.ServeHTTP), "--tls-dir", s.tlsDir))
	ending.Store(true)
	must(t, app.Listener.Close())
	await(200)
	must(t, old.stop())
	await(100)
	if stop(); orders.twice.Load() > 0 || !strings.Contains(old.log(), "connection refused") {
		t.Errorf("%d ran twice, and the old guard logged: %s", orders.twice.Load(), old.log())
	}
}

func TestNoPOSTIsLostToNginxsGOAWAY(t *testing.T) {
	s := newGuarding(t)
	served := filepath.Join(t.TempDir(), "served")
	service := s.plainNginx(func(address string) string {
		return fmt.Sprintf(`log_format order "$server_protocol $arg_order"; server { listen %s ssl http2; keepalive_requests 50; access_log %s order;
			ssl_certificate %[3]s/tls.crt; ssl_certificate_key %[3]s/tls.key; return 200 done; }`, address, served, s.tlsDir)
	})
	proxy := s.proxyTo("https://" + service)
	s.client = plainClient(t, false)
	var callers sync.WaitGroup
	for caller := range 8 {
		callers.Go(func() {
			for i := range 125 {
				if err := s.send(http.MethodPost, fmt.Sprintf("http://%s/?order=%d-%d", proxy, caller, i), strings.NewReader("refund")).is(http.StatusOK, "done"); err != nil {
					t.Error(err)
				}
			}
		})
	}
	callers.Wait()
	testcluster.Eventually(t, func() error {
		if log, _ := os.ReadFile(served); strings.Count(string(log), "HTTP/2.0") != 1000 {
			return fmt.Errorf("nginx ran %d of 1,000", strings.Count(string(log), "HTTP/2.0"))
		}
		return nil
	})
}

// resetting is an HTTP/2 service that resets two streams with a code, and the rest with INTERNAL_ERROR.
func resetting(t *testing.T, code http2.ErrCode) (address string, streams *atomic.Int32) {
	listener, streams := testserver.Listen(t), new(atomic.Int32)
	serve := func(conn net.Conn) {
		defer conn.Close()
		frames := http2.NewFramer(conn, conn)
		_, err := io.ReadFull(conn, make([]byte, len(http2.ClientPreface)))
		for err = errors.Join(err, frames.WriteSettings()); err == nil; {
			var frame http2.Frame
			if frame, err = frames.ReadFrame(); err == nil && frame.Header().Type == http2.FrameHeaders {
				err = frames.WriteRSTStream(frame.Header().StreamID, map[bool]http2.ErrCode{true: code, false: http2.ErrCodeInternal}[streams.Add(1) < 3])
			}
		}
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go serve(conn)
		}
	}()
	return listener.Addr().String(), streams
}

func TestOnlyARefusedStreamIsSentAgain(t *testing.T) {
	s := newGuarding(t)
	for code, want := range map[http2.ErrCode]int32{http2.ErrCodeRefusedStream: 3, http2.ErrCodeProtocol: 1, http2.ErrCodeCancel: 1} {
		service, streams := resetting(t, code)
		must(t, s.send(http.MethodPost, "http://"+s.proxyTo("h2c://"+service), strings.NewReader("refund"), "Idempotency-Key: 1").is(http.StatusBadGateway, "stream error"))
		if streams.Load() != want {
			t.Errorf("%v: %d tries, want %d", code, streams.Load(), want)
		}
	}
}

func TestAServiceCannotMakeTheProxySendACallAgain(t *testing.T) {
	s := newGuarding(t)
	// This mark is genuine, and names another try.
	presentation := s.corp.Issue(testissuer.Claims()).Present()
	relayed := s.get("http://"+s.guardBefore("http://"+testserver.FreeAddress(t)), bearer(presentation)).header
	if reason, _ := guardapi.NotPassedOn(relayed, presentation); reason != guardapi.Undelivered {
		t.Fatalf("a guard with no service answers with %v", relayed)
	}
	var runs atomic.Int32
	service := "http://" + s.service(func(w http.ResponseWriter, _ *http.Request) {
		runs.Add(1)
		w.Header()[guardapi.MarkHeader] = relayed[guardapi.MarkHeader]
		w.WriteHeader(http.StatusBadGateway)
	})
	guard := "http://" + s.guardBefore(service)
	for _, got := range []answer{
		s.get(guard, bearer(s.corp.Issue(testissuer.Claims()).Present())), s.get("http://" + s.proxyTo(guard)), s.get("http://" + s.proxyTo(service)),
	} {
		if got.status != http.StatusBadGateway || got.header.Get(guardapi.MarkHeader) != "" {
			t.Errorf("got %d with %v", got.status, got.header)
		}
	}
	if runs.Load() != 3 {
		t.Errorf("three calls ran %d times", runs.Load())
	}
}

func TestABodyPastTheKeptSizeIsNotSentAgain(t *testing.T) {
	s := newGuarding(t)
	for size, want := range map[int]int{64 << 10: http.StatusOK, 1 << 20: http.StatusBadGateway} {
		var tries atomic.Int32
		guard := s.service(func(w http.ResponseWriter, r *http.Request) {
			if read, _ := io.Copy(io.Discard, r.Body); tries.Add(1) == 1 || read != int64(size) {
				guardapi.MarkNotPassedOn(w.Header(), guardapi.Undelivered, guardapi.Presentation(r.Header))
				w.WriteHeader(http.StatusBadGateway)
			}
		})
		must(t, s.send(http.MethodPost, "http://"+s.proxyTo("http://"+guard), strings.NewReader(strings.Repeat("a", size))).is(want, ""))
	}
}

// likeNode announces a second's timeout, and closes a connection that is used later than that.
func likeNode(t *testing.T) string {
	listener := testserver.Listen(t)
	serve := func(conn net.Conn) {
		defer conn.Close()
		for reader, answered := bufio.NewReader(conn), (time.Time{}); ; answered = time.Now() {
			request, err := http.ReadRequest(reader)
			if err != nil || !answered.IsZero() && time.Since(answered) >= time.Second {
				return
			}
			_, _ = io.Copy(io.Discard, request.Body)
			fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nKeep-Alive: timeout=1, max=100\r\nContent-Length: 4\r\n\r\ndone")
		}
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go serve(conn)
		}
	}()
	return "http://" + listener.Addr().String()
}

func TestAConnectionIsGivenUpBeforeItsKeepAliveEnds(t *testing.T) {
	s := newGuarding(t)
	proxies := []string{s.proxyTo(likeNode(t)), s.proxyTo("http://" + s.guardBefore(likeNode(t)))}
	for _, idle := range []time.Duration{0, 1100 * time.Millisecond} {
		time.Sleep(idle)
		for _, proxy := range proxies {
			must(t, s.send(http.MethodPost, "http://"+proxy, strings.NewReader("refund")).is(http.StatusOK, "done"))
		}
	}
}

func TestANewReplicaGetsAShareAndNoStreamIsCutForIt(t *testing.T) {
	t.Parallel()
	s := newGuarding(t)
	var reached atomic.Bool
	first := s.guardBefore(serveGRPC(t), "--tls-dir", s.tlsDir)
	service := newBalancer(t, first)
	client := dialGRPC(t, s.proxyTo("https://"+service.address))
	stream := converseInGRPC(t.Context(), t, client)

	replica := newGRPCServer(t)
	second := s.service(func(w http.ResponseWriter, r *http.Request) { reached.Store(true); replica.ServeHTTP(w, r) })
	service.set(first, s.guardBefore("http://"+second, "--tls-dir", s.tlsDir))
	for deadline := time.Now().Add(time.Minute); !reached.Load(); time.Sleep(50 * time.Millisecond) {
		if _, err := client.UnaryCall(t.Context(), &pb.SimpleRequest{}); err != nil || time.Now().After(deadline) {
			t.Fatal("the new replica has had no call; the last ended with ", err)
		}
	}
	must(t, stream.Send(saying("stop")))
	_, err := stream.Recv()
	wantStatus(t, err, codes.Aborted, "stopped")
}

func TestAReplacedCAFileIsFollowed(t *testing.T) {
	s := newGuarding(t)
	next, files := testserver.NewAuthority(t, nil), mounttest.New(t, 0)
	service := httptest.NewUnstartedServer(http.HandlerFunc(describeCall))
	service.TLS, service.Config.ErrorLog = &tls.Config{Certificates: []tls.Certificate{next.Loopback(t)}}, log.New(io.Discard, "", 0)
	service.StartTLS()
	defer service.Close()
	files.Swap(map[string][]byte{"ca.crt": s.authority.PEM()})
	flags := []string{"--ca-file", filepath.Join(files.Dir, "ca.crt")}
	proxy, guard := "http://"+s.sidecar(nil, s.proxyArgs(service.URL, flags...)...), "http://"+s.guardBefore(service.URL, flags...)
	credential := s.corp.Issue(testissuer.Claims())
	must(t, s.get(proxy).is(http.StatusBadGateway, "unknown authority"))
	must(t, s.get(guard, bearer(credential.Present())).is(http.StatusBadGateway, "did not answer"))
	files.Swap(map[string][]byte{"ca.crt": next.PEM()})
	must(t, s.get(proxy).is(http.StatusOK, "presented=true"))
	must(t, s.get(guard, bearer(credential.Present())).is(http.StatusOK, "team=shop"))
}

func TestAGRPCStreamThatIsCutEndsAsUnavailable(t *testing.T) {
	s := newGuarding(t)
	service, listener := newGRPCServer(t), testserver.Listen(t)
	go func() { _ = service.Serve(listener) }() // it is stopped below
	stream := converseInGRPC(t.Context(), t, dialGRPC(t, s.pairs("http://" + listener.Addr().String())["TLS"]))
	service.Stop()
	_, err := stream.Recv()
	wantStatus(t, err, codes.Unavailable, "sdjwt guard: the stream broke off")
}
