package guard_test

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/guard"
)

// The verifiers here misbehave on cue. test/endpoints has the guard with a real one.

const allowed = `{"allow":true,"headers":{"X-Team":"shop"}}`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func secret(url string, authorities ...*testserver.Authority) map[string][]byte {
	files := map[string][]byte{mount.VerifierURLFile: []byte(url + "\n"), mount.PolicyFile: []byte("shop/payments")}
	for _, authority := range authorities {
		files[mount.CAFile] = append(files[mount.CAFile], authority.PEM()...)
	}
	return files
}

type rig struct {
	*testing.T
	secret *mounttest.Mount
	guard  *guard.Guard
	log    bytes.Buffer
}

func newRig(t *testing.T, files map[string][]byte, open ...string) *rig {
	r := &rig{T: t, secret: mounttest.New(t, 0)}
	r.secret.Swap(files)
	var err error
	r.guard, err = guard.New(guard.Options{Dir: r.secret.Dir, Open: open, Log: slog.New(slog.NewTextHandler(&r.log, nil))})
	must(t, err)
	return r
}

// inTurn is a verifier that gives each answer once, and the last from then on.
func inTurn(t *testing.T, answers ...http.HandlerFunc) map[string][]byte {
	var asked atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answers[min(int(asked.Add(1)), len(answers))-1](w, r)
	}))
	t.Cleanup(server.Close)
	return secret(server.URL)
}

func says(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

func hangsUp(http.ResponseWriter, *http.Request)   { panic(http.ErrAbortHandler) }
func hangs(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

func listHeaders(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Host, " ", r.Header) }

func (r *rig) expect(path string, status int, text string) {
	r.Helper()
	r.expectOf(r.guard.Wrap(http.HandlerFunc(listHeaders)), path, status, text)
}

func (r *rig) expectOf(handler http.Handler, path string, status int, text string) {
	r.Helper()
	request, got := httptest.NewRequest(http.MethodGet, path, nil), httptest.NewRecorder()
	request.Header = http.Header{"Authorization": {"Bearer eyJ"}, "X-Team": {"forged"}, "X-Role": {"own"}, "Te": {"trailers"}}
	sent := fmt.Sprint(request.Header)
	handler.ServeHTTP(got, request)
	if got.Code != status || !strings.Contains(got.Body.String(), text) || fmt.Sprint(request.Header) != sent {
		r.Errorf("%s: got %d %s, want %d with %q; the request now has %v", path, got.Code, got.Body, status, text, request.Header)
	}
}

func TestAnythingButAVerdictIs503(t *testing.T) {
	for cause, answers := range map[string][]http.HandlerFunc{
		"is no verifier":              {says(200, "ok")},
		"at http":                     {says(200, `{"allow":true}`)},
		"without allowing":            {says(200, `{"allow":false,"headers":{}}`)},
		"307 Temporary Redirect":      {says(307, ""), says(200, allowed)},
		"404 Not Found: there is no":  {says(404, `{"valid":false,"message":"there is no PresentationPolicy"}`)},
		"401 Unauthorized":            {says(401, "of some proxy")},
		"204 No Content":              {says(204, "")},
		"the verifier did not answer": {hangsUp},
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, inTurn(t, answers...))
			r.expect("/", http.StatusServiceUnavailable, `"reason":"Unavailable"`)
			if logged := r.log.String(); !strings.Contains(logged, cause) || strings.Contains(logged, "eyJ") {
				t.Errorf("the log has %q, want %q", logged, cause)
			}
		})
	}
}

func TestAnOpenPathGetsNoHeaderThatMayBeMapped(t *testing.T) {
	r := newRig(t, inTurn(t, hangs, says(200, allowed), hangs, says(200, `{"allow":true,"headers":{"X-Team":"shop","X-Role":""}}`)), "/")
	r.expect("/", http.StatusOK, "map[Te:[trailers]]")
	r.expect("/refunds", http.StatusOK, "map[Te:[trailers] X-Role:[own] X-Team:[shop]]") // the root opens only itself
	r.expect("/", http.StatusOK, "map[Te:[trailers] X-Role:[own]]")
	r.expect("/refunds", http.StatusOK, "map[Te:[trailers] X-Team:[shop]]")
	r.expect("/", http.StatusOK, "map[Te:[trailers]]")
}

func TestAChangeOfCAIsFollowed(t *testing.T) {
	old, next := testserver.NewAuthority(t, nil), testserver.NewAuthority(t, nil)
	pairs, serving := []tls.Certificate{old.Loopback(t), next.Loopback(t)}, new(atomic.Int32)
	server := httptest.NewUnstartedServer(says(200, allowed))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.TLS = &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		return &tls.Config{Certificates: []tls.Certificate{pairs[serving.Load()]}}, nil
	}}
	server.StartTLS()
	defer server.Close()

	r := newRig(t, secret(server.URL, old))
	r.expect("/", http.StatusOK, "shop")
	r.secret.Swap(secret(server.URL, next)) // a kept connection must not outlive the trust in it
	r.expect("/", http.StatusServiceUnavailable, "Unavailable")
	r.secret.Swap(secret(server.URL, old, next))
	r.expect("/", http.StatusOK, "shop")
	serving.Store(1)
	server.CloseClientConnections()
	r.expect("/", http.StatusOK, "shop")
	r.secret.Swap(nil)
	r.expect("/", http.StatusServiceUnavailable, "Unavailable")
	r.secret.Swap(secret(server.URL, next))
	r.expect("/", http.StatusOK, "shop")
}

func TestAMistakeShowsAtTheStart(t *testing.T) {
	for _, c := range []struct{ file, text, open, want string }{
		{file: mount.PolicyFile, want: "has no file policy"},
		{file: mount.PolicyFile, text: "payments", want: "a namespace and a name"},
		{file: mount.PolicyFile, text: "shop/../../status", want: "a namespace and a name"},
		{file: mount.VerifierURLFile, text: "verifier.example", want: "must start with https://"},
		{file: mount.VerifierURLFile, text: "http://verifier.example", want: "plain HTTP off loopback"},
		{file: mount.CAFile, text: "none", want: "holds no certificate"},
		{open: "healthz", want: "no slash at its start"},
		{open: "/public/../", want: "only dots"},
		{open: "/public/*", want: "no query or wildcard"},
		{open: "/?probe", want: "no query or wildcard"},
	} {
		m, files := mounttest.New(t, 0), secret("https://verifier.example")
		if delete(files, c.file); c.text != "" {
			files[c.file] = []byte(c.text)
		}
		m.Swap(files)
		if _, err := guard.New(guard.Options{Dir: m.Dir, Open: strings.Fields(c.open)}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestTheProxyKeepsTheHostAndLetsAPolicyMapForwardedHeaders(t *testing.T) {
	service := httptest.NewServer(http.HandlerFunc(listHeaders))
	upstream, err := relay.NewUpstream(service.URL, relay.NewTransport())
	must(t, err)
	r := newRig(t, inTurn(t, says(200, `{"allow":true,"headers":{"X-Team":"","X-Forwarded-For":"billing","X-Forwarded-Host":""}}`)))
	proxy := r.guard.Proxy(upstream)
	r.expectOf(proxy, "/", http.StatusOK, "example.com map[Te:[trailers] X-Forwarded-For:[billing] X-Forwarded-Proto:[http] X-Role:[own]]")
	r.expectOf(proxy, "x:admin", http.StatusBadRequest, "must be a path")
	service.Close()
	r.expectOf(proxy, "/", http.StatusBadGateway, "sdjwt guard: the service did not answer\n")
}
