package workload_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
)

// A forgetful service takes each presentation once, and hangs up on its second request.
type forgetful struct {
	mu       sync.Mutex
	seen     []string
	replayed int
}

func (f *forgetful) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	f.mu.Lock()
	defer f.mu.Unlock()
	if slices.Contains(f.seen, r.Header.Get("Authorization")) {
		f.replayed++
		w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token", error_description="Replayed"`)
		http.Error(w, "Replayed", http.StatusUnauthorized)
		return
	}
	if f.seen = append(f.seen, r.Header.Get("Authorization")); len(f.seen) == 2 {
		panic(http.ErrAbortHandler)
	}
	_, _ = w.Write(body)
}

func TestARequestThatIsSentAgainHasANewPresentation(t *testing.T) {
	copying := roundTripper(func(r *http.Request) (*http.Response, error) {
		return http.DefaultTransport.RoundTrip(r.Clone(r.Context()))
	})
	for _, c := range []struct {
		name, method, body string
		base               http.RoundTripper
		replayed           int
	}{
		{"a GET", http.MethodGet, "", nil, 0},
		{"an idempotent POST", http.MethodPost, "refund", nil, 0},
		{"a GET, over a Base that copies it", http.MethodGet, "", copying, 1},
		{"an idempotent POST, over a Base that copies it", http.MethodPost, "refund", copying, 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			m, service := mounttest.New(t, 1), &forgetful{}
			server := httptest.NewServer(service)
			defer server.Close()
			o := options(m)
			o.URL, o.Base = server.URL, c.base
			client := &http.Client{Transport: newTransport(t, o)}
			for range 2 {
				request, _ := http.NewRequest(c.method, server.URL, strings.NewReader(c.body))
				request.Header.Set("Idempotency-Key", "1")
				response, err := client.Do(request)
				if err != nil {
					t.Fatal(err)
				}
				body, _ := io.ReadAll(response.Body)
				response.Body.Close()
				if response.StatusCode != http.StatusOK || string(body) != c.body {
					t.Fatalf("%s: %q", response.Status, body)
				}
			}
			if len(service.seen) != 3 || service.replayed != c.replayed {
				t.Fatalf("%d presentations and %d replays", len(service.seen), service.replayed)
			}
			if _, err := m.Verify(strings.TrimPrefix(service.seen[2], "Bearer "), audience); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestAProxyIsUsedOnlyAsATunnel(t *testing.T) {
	for service, want := range map[string]string{"http://payments.example": "payments.example:80", "https://payments.example": "proxy.example:3128"} {
		dialed := make(chan string, 1)
		o := options(mounttest.New(t, 1))
		o.URL, o.AllowHTTP = service, true
		o.Base = &http.Transport{
			Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: "proxy.example:3128"}),
			DialContext: func(_ context.Context, _, address string) (net.Conn, error) {
				dialed <- address
				return nil, net.ErrClosed
			},
		}
		_, _ = (&http.Client{Transport: newTransport(t, o)}).Get(service) //nolint:bodyclose // there is no response
		if got := <-dialed; got != want {
			t.Errorf("%s: dialed %s, want %s", service, got, want)
		}
	}
}

func TestTheServicesOwn401OnASecondConnectionIsNotSentAgain(t *testing.T) {
	o, runs := options(mounttest.New(t, 1)), 0
	o.Base = roundTripper(func(r *http.Request) (*http.Response, error) {
		for range 2 { // the first had closed before anything was written
			httptrace.ContextClientTrace(r.Context()).GotConn(httptrace.GotConnInfo{})
		}
		runs++
		return &http.Response{StatusCode: http.StatusUnauthorized, Body: http.NoBody}, nil
	})
	response, err := (&http.Client{Transport: newTransport(t, o)}).Post(o.URL, "text/plain", strings.NewReader("refund"))
	if err != nil || runs != 1 {
		t.Fatalf("it ran %d times: %v", runs, err)
	}
	response.Body.Close()
}
