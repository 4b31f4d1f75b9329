package endpoints

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/websocket"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

// These tests put real clients and protocols through the proxy and the guard.

func TestOrdinaryClientsGetThroughTheProxy(t *testing.T) {
	s := newGuarding(t)
	secure := httptest.NewUnstartedServer(http.HandlerFunc(describeCall))
	secure.EnableHTTP2, secure.TLS = true, &tls.Config{Certificates: []tls.Certificate{s.authority.Loopback(t)}}
	secure.StartTLS()
	defer secure.Close()
	plain := httptest.NewServer(http.HandlerFunc(describeCall))
	defer plain.Close()
	pairs := s.pairs(plain.URL)

	for name, route := range map[string]struct{ proxy, told string }{
		"to a service with HTTP/2": {s.proxyTo(secure.URL), "team= presented=true"},
		"to a guard":               {pairs["plain"], "team=shop presented=false"},
		"to a guard with TLS":      {pairs["TLS"], "team=shop presented=false"},
	} {
		get, post := "GET "+route.told+" upgrade= body=\n", "POST "+route.told+" upgrade= body=refund\n"
		for _, client := range []struct {
			name, want string
			args       []string
		}{
			{"Java", get + post, []string{"java", "-XX:TieredStopAtLevel=1", "testdata/Call.java"}},
			{"curl that offers h2c", get, []string{"curl", "-sS", "--http2"}},
			{"curl with HTTP2 alone", post + "2", []string{"curl", "-sS", "--http2-prior-knowledge", "-d", "refund", "-w", "%{http_version}"}},
			{"curl that expects 100", post, []string{"curl", "-sS", "-H", "Expect: 100-continue", "-d", "refund"}},
			{"the offer of TLS that Apache HttpClient makes", get, []string{"curl", "-sS", "-H", "Connection: Upgrade", "-H", "Upgrade: TLS/1.2"}},
		} {
			t.Run(name+", "+client.name, func(t *testing.T) {
				program := command.New(testserver.Program(t, client.args[0])).With(client.args[1:]...)
				if got := program.Run(t, "http://"+route.proxy+"/refunds"); got != client.want {
					t.Errorf("got %q, want %q", got, client.want)
				}
			})
		}
	}
}

func TestNoPresentationGoesToHTTPPROXY(t *testing.T) {
	s := newGuarding(t)
	forward := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "the forward proxy") }))
	defer forward.Close()
	service := httptest.NewServer(http.HandlerFunc(describeCall))
	defer service.Close()
	// Go exempts localhost from HTTP_PROXY only in lower case.
	proxy := s.proxyTo(strings.Replace(service.URL, "127.0.0.1", "LOCALHOST", 1), "HTTP_PROXY="+forward.URL, "NO_PROXY=", "no_proxy=")
	must(t, s.get("http://"+proxy).is(http.StatusOK, "presented=true"))
}

func TestStreamsPassThroughBothSidecars(t *testing.T) {
	s := newGuarding(t)
	routes := http.NewServeMux()
	routes.Handle("/socket", websocket.Handler(func(c *websocket.Conn) {
		fmt.Fprint(c, c.Request().Header.Get("X-Team"))
		_, _ = io.Copy(c, c)
	}))
	routes.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		_, _ = control.EnableFullDuplex(), control.Flush()
		for word := make([]byte, 4); ; _ = control.Flush() {
			if _, err := io.ReadFull(r.Body, word); err != nil {
				break
			}
			_, _ = w.Write(word)
		}
		w.Header().Set(http.TrailerPrefix+"Heard", r.Trailer.Get("Checksum")+r.Trailer.Get("X-Team"))
	})
	routes.HandleFunc("/early", func(w http.ResponseWriter, _ *http.Request) {
		control := http.NewResponseController(w)
		_, _ = control.EnableFullDuplex(), control.Flush()
		fmt.Fprint(w, "enough")
	})
	routes.HandleFunc("/slow", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", "8")
		fmt.Fprint(w, "half")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})
	service := httptest.NewServer(routes)
	defer service.Close()

	for name, proxy := range s.pairs(service.URL) {
		t.Run(name+", WebSocket", func(t *testing.T) {
			socket, err := websocket.Dial("ws://"+proxy+"/socket", "", "http://"+proxy)
			must(t, err)
			defer socket.Close()
			hear(t, socket, "shop")
			fmt.Fprint(socket, "ping")
			hear(t, socket, "ping")
		})
		for _, http2 := range []bool{false, true} {
			transport := &http.Transport{Protocols: new(http.Protocols), DisableKeepAlives: true}
			transport.Protocols.SetHTTP1(!http2)
			transport.Protocols.SetUnencryptedHTTP2(http2)
			t.Run(fmt.Sprint(name, ", ", transport.Protocols), func(t *testing.T) {
				client := &http.Client{Transport: transport, Timeout: time.Minute}
				converseWithTrailers(t, client, "http://"+proxy+"/echo")
				outlastTheAnswer(t, client, "http://"+proxy+"/early")
				response, err := client.Get("http://" + proxy + "/slow")
				must(t, err)
				defer response.Body.Close()
				hear(t, response.Body, "half")
			})
		}
	}
}

func converseWithTrailers(t *testing.T, client *http.Client, url string) {
	reader, writer := io.Pipe()
	defer writer.Close()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, reader)
	must(t, err)
	request.Trailer = http.Header{"Checksum": {"17"}, "X-Team": {"forged"}}
	response, err := client.Do(request)
	must(t, err)
	defer response.Body.Close()
	for _, word := range []string{"ping", "pong"} {
		fmt.Fprint(writer, word)
		hear(t, response.Body, word)
	}
	must(t, writer.Close())
	if rest, err := io.ReadAll(response.Body); len(rest) > 0 || err != nil || response.Trailer.Get("Heard") != "17" {
		t.Errorf("the end is %q, %v, with the trailers %v", rest, err, response.Trailer)
	}
}

// outlastTheAnswer keeps a request's body open until it has the whole response.
func outlastTheAnswer(t *testing.T, client *http.Client, url string) {
	reader, writer := io.Pipe()
	defer writer.Close()
	response, err := client.Post(url, "text/plain", reader)
	must(t, err)
	defer response.Body.Close()
	if body, err := io.ReadAll(response.Body); string(body) != "enough" || err != nil {
		t.Errorf("the early answer is %q, %v", body, err)
	}
}

func hear(t *testing.T, from io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(from, got); err != nil || string(got) != want {
		t.Fatalf("heard %q, %v; want %q", got, err, want)
	}
}

func TestTheSchemeH2CReachesAServiceWithoutHTTP1(t *testing.T) {
	s := newGuarding(t)
	service := httptest.NewUnstartedServer(http.HandlerFunc(describeCall))
	service.Config.Protocols = new(http.Protocols)
	service.Config.Protocols.SetUnencryptedHTTP2(true)
	service.Start()
	defer service.Close()
	proxy := s.proxyTo("h2c://" + s.guardBefore("h2c://"+service.Listener.Addr().String()))
	must(t, s.get("http://"+proxy).is(http.StatusOK, "team=shop"))
}

func TestAGuardReachesItsServiceOverHTTPSAndThroughNoProxy(t *testing.T) {
	s := newGuarding(t)
	service := httptest.NewUnstartedServer(http.HandlerFunc(describeCall))
	service.TLS = &tls.Config{Certificates: []tls.Certificate{s.authority.Loopback(t, "localhost")}}
	service.StartTLS()
	defer service.Close()
	// Go exempts localhost from HTTPS_PROXY only in lower case.
	guard := s.sidecar([]string{"HTTPS_PROXY=http://" + testserver.FreeAddress(t), "NO_PROXY=", "no_proxy="}, "guard", "--policy", s.policyMount(),
		"--upstream", strings.Replace(service.URL, "127.0.0.1", "LOCALHOST", 1), "--ca-file", filepath.Join(s.tlsDir, "ca.crt"))
	must(t, s.get("http://"+s.proxyTo("http://"+guard)).is(http.StatusOK, "team=shop"))
	must(t, s.get("http://"+s.proxyTo("http://"+s.guardBefore(service.URL))).is(http.StatusBadGateway, "did not answer"))
}

func TestACallThatTheServiceHasSeenIsNotSentAgain(t *testing.T) {
	s := newGuarding(t)
	guard, err := workload.NewGuard(workload.GuardOptions{Dir: s.policyMount()})
	must(t, err)
	var calls atomic.Int32
	service := httptest.NewServer(guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if calls.Add(1) == 2 { // it hangs up on a kept connection, after the verdict
			panic(http.ErrAbortHandler)
		}
		describeCall(w, r)
	})))
	defer service.Close()
	proxy := s.proxyTo(service.URL)
	must(t, s.get("http://"+proxy).is(http.StatusOK, "team=shop"))
	must(t, s.get("http://"+proxy).is(http.StatusBadGateway, "sdjwt proxy: "))
	must(t, s.get("http://"+proxy).is(http.StatusOK, "team=shop"))
	if calls.Load() != 3 {
		t.Errorf("the service saw %d calls", calls.Load())
	}
}
