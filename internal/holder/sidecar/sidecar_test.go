package sidecar_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/sidecar"
)

// A rig is a proxy before a service whose routes are under /api.
type rig struct {
	*testing.T
	address  string
	upstream *httptest.Server
	stop     context.CancelFunc
	wait     func() error
}

func start(t *testing.T, drain time.Duration, service http.HandlerFunc) *rig {
	r := &rig{T: t, upstream: httptest.NewServer(service)}
	t.Cleanup(r.upstream.Close)
	upstream, err := url.Parse(r.upstream.URL + "/api")
	r.must(err)
	transport, err := relay.NewUpstream(r.upstream.URL, relay.NewTransport())
	r.must(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	proxy := &sidecar.Proxy{Upstream: upstream, Transport: transport, Log: slog.New(slog.DiscardHandler)}
	server := relay.Server{Handler: proxy.Handler(), Log: proxy.Log, Drain: drain}
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error, 1)
	go func() { done <- server.Serve(ctx, listener) }()
	r.address, r.stop, r.wait = listener.Addr().String(), stop, sync.OnceValue(func() error { return <-done })
	t.Cleanup(func() { r.must(r.wait()) })
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

type answer struct {
	status         int
	location, body string
}

// send writes a request as it stands, with no client to tidy it.
func (r *rig) send(lines ...string) answer {
	conn, err := net.Dial("tcp", r.address)
	r.must(err)
	defer conn.Close()
	_, err = io.WriteString(conn, strings.Join(lines, "\r\n")+"\r\n\r\n")
	r.must(err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	r.must(err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	r.must(err)
	return answer{response.StatusCode, response.Header.Get("Location"), string(body)}
}

func TestALocalRequestGoesToTheUpstreamAsItIs(t *testing.T) {
	r := start(t, time.Hour, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Method, " ", r.Host, r.RequestURI, " ", r.Header.Get("X-Note"))
	})
	want := "DELETE " + r.upstream.Listener.Addr().String() + "/api/a%2Fb?q=1;2 kept"
	for _, host := range []string{r.address, "localhost:8099", "LOCALHOST", "[::1]:8099"} {
		if got := r.send("DELETE /a%2Fb?q=1;2 HTTP/1.1", "Host: "+host, "Origin: http://"+host, "X-Note: kept"); got.body != want {
			t.Errorf("%s: %v, want %s", host, got, want)
		}
	}
}

func TestItIsNoRelayAndServesNoWebPage(t *testing.T) {
	var reached atomic.Int32
	r := start(t, time.Hour, func(http.ResponseWriter, *http.Request) { reached.Add(1) })
	own := r.upstream.Listener.Addr().String()
	for _, c := range []struct {
		want    string
		request []string
	}{
		{"no forward proxy", []string{"GET http://" + own + "/ HTTP/1.1", "Host: localhost"}},
		{"no forward proxy", []string{"CONNECT " + own + " HTTP/1.1", "Host: localhost"}},
		{"TRACE", []string{"TRACE / HTTP/1.1", "Host: localhost"}},
		{"Host header", []string{"GET / HTTP/1.1", "Host: rebound.example:8099"}},
		{"Host header", []string{"GET / HTTP/1.1", "Host: 127.0.0.1.rebound.example"}},
		{"Host header", []string{"GET / HTTP/1.1", "Host: 0.0.0.0:8099"}},
		{"Host header", []string{"GET / HTTP/1.0"}},
		{"web pages", []string{"POST / HTTP/1.1", "Host: localhost", "Origin: https://page.example"}},
		{"web pages", []string{"POST / HTTP/1.1", "Host: localhost", "Origin: null"}},
		{"web pages", []string{"GET / HTTP/1.1", "Host: localhost", "Sec-Fetch-Site: cross-site"}},
	} {
		if got := r.send(c.request...); got.status != http.StatusForbidden || !strings.Contains(got.body, c.want) || reached.Load() > 0 {
			t.Errorf("%q: %v, want %q; %d reached the service", c.request, got, c.want, reached.Load())
		}
	}
}

func TestARedirectWithinTheServiceLeadsThroughTheProxy(t *testing.T) {
	r := start(t, time.Hour, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", r.Header.Get("X-To"))
		w.WriteHeader(http.StatusFound)
	})
	for target, want := range map[string]string{
		r.upstream.URL + "/api/next?a=1": "/next?a=1",
		"/api/next":                      "/next",
		"/apiary":                        r.upstream.URL + "/apiary",
		"/api?a=1#b":                     "/?a=1#b",
		"/api//other.example":            r.upstream.URL + "/api//other.example",
		"https://other.example/api/next": "https://other.example/api/next",
	} {
		if got := r.send("GET / HTTP/1.1", "Host: localhost", "X-To: "+target); got.location != want {
			t.Errorf("%s: %v, want %s", target, got, want)
		}
	}
}

func TestAnUpstreamThatFailsGives502(t *testing.T) {
	r := start(t, time.Hour, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	got := r.send("GET /?secret=1 HTTP/1.1", "Host: localhost")
	if got.status != http.StatusBadGateway || !strings.HasPrefix(got.body, "sdjwt proxy: ") || strings.Contains(got.body, "secret") {
		t.Error(got)
	}
}

func echoLines(w http.ResponseWriter, r *http.Request) {
	control := http.NewResponseController(w)
	_ = control.EnableFullDuplex()
	_ = control.Flush()
	for lines := bufio.NewScanner(r.Body); lines.Scan(); {
		fmt.Fprintln(w, lines.Text())
		_ = control.Flush()
	}
}

// converse opens a request, and returns a way to send one line and hear it back.
func (r *rig) converse() (say func(string) error, end func() error) {
	reader, writer := io.Pipe()
	response, err := http.Post("http://"+r.address, "text/plain", reader) //nolint:bodyclose // the cleanup closes it
	r.must(err)
	r.Cleanup(func() { writer.Close(); response.Body.Close() })
	heard := bufio.NewReader(response.Body)
	return func(line string) error {
		fmt.Fprintln(writer, line)
		if got, err := heard.ReadString('\n'); err != nil || got != line+"\n" {
			return fmt.Errorf("heard %q: %w", got, err)
		}
		return nil
	}, writer.Close
}

func TestBodiesStreamBothWaysAndOutlastTheSignalToStop(t *testing.T) {
	r := start(t, time.Hour, echoLines)
	say, end := r.converse()
	r.must(say("before"))
	r.stop()
	for {
		conn, err := net.Dial("tcp", r.address)
		if err != nil {
			break
		}
		conn.Close()
		time.Sleep(time.Millisecond)
	}
	r.must(say("after the listener has closed"))
	r.must(end())
	r.must(r.wait())
}

func TestARequestThatNeverEndsIsCutOffAfterTheDrain(t *testing.T) {
	r := start(t, time.Millisecond, echoLines)
	say, _ := r.converse()
	r.must(say("before"))
	r.stop()
	r.must(r.wait())
	if say("after") == nil {
		t.Error("the request still runs")
	}
}

func TestABodyThatNobodyReadDoesNotBreakTheNextRequest(t *testing.T) {
	r := start(t, time.Hour, nil)
	r.upstream.Close()
	conn, err := net.Dial("tcp", r.address)
	r.must(err)
	defer conn.Close()
	fmt.Fprint(conn, "POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 6\r\n\r\nrefund")
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	r.must(err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusBadGateway || !response.Close {
		t.Errorf("%s; the caller is told to close: %t", response.Status, response.Close)
	}
}

func TestABodyThatWasReadLeavesTheConnectionOpen(t *testing.T) {
	r := start(t, time.Hour, func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) })
	response, err := http.Post("http://"+r.address, "text/plain", strings.NewReader("refund"))
	r.must(err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK || response.Close {
		t.Errorf("%s; the caller is told to close: %t", response.Status, response.Close)
	}
}
