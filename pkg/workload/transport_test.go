package workload_test

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

const audience = "https://payments.example"

func options(m *mounttest.Mount) workload.Options {
	return workload.Options{
		Dir: m.Dir, URL: "https://payments.example", Audience: audience, Disclose: []string{"team", "version"},
		Now: func() time.Time { return mounttest.Now },
	}
}

func newTransport(t *testing.T, o workload.Options) *workload.Transport {
	t.Helper()
	transport, err := workload.NewTransport(o)
	if err != nil {
		t.Fatal(err)
	}
	return transport
}

// newEcho answers with the Authorization header, or redirects to the parameter "to".
func newEcho(t *testing.T) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if target, ok := strings.CutPrefix(r.URL.RawQuery, "to="); ok {
			http.Redirect(w, r, target, http.StatusFound)
			return
		}
		_, _ = io.WriteString(w, r.Header.Get("Authorization"))
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func newClient(t *testing.T) (*mounttest.Mount, *http.Client, string) {
	m := mounttest.New(t, 1)
	o := options(m)
	o.URL = newEcho(t)
	return m, &http.Client{Transport: newTransport(t, o)}, o.URL
}

func presentationAt(t *testing.T, client *http.Client, url string) string {
	t.Helper()
	response, err := client.Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if response.Request.Header.Get("Authorization") != "" {
		t.Error("the caller's request holds the presentation")
	}
	body, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return strings.TrimPrefix(string(body), "Bearer ")
}

func TestEachRequestHasAFreshPresentationOfTheChosenClaims(t *testing.T) {
	m, client, service := newClient(t)
	nonces := map[string]bool{}
	for _, path := range []string{"/", "/", "/?to=/moved"} {
		verified, err := m.Verify(presentationAt(t, client, service+path), audience)
		if err != nil {
			t.Fatal(err)
		}
		if verified.Claims["team"] != "shop" || verified.Claims["roles"] != nil || nonces[verified.Binding.Nonce] {
			t.Errorf("claims %v, nonce %s after %v", verified.Claims, verified.Binding.Nonce, nonces)
		}
		nonces[verified.Binding.Nonce] = true
	}
}

func TestARedirectThatLeavesTheServiceCarriesNoPresentation(t *testing.T) {
	_, client, service := newClient(t)
	other := newEcho(t)
	for name, target := range map[string]string{
		"away":               other,
		"away and back":      other + "/?to=" + service,
		"away, back, and on": other + "/?to=" + service + "/?to=/next",
	} {
		if got := presentationAt(t, client, service+"/?to="+target); got != "" {
			t.Errorf("%s: a presentation was sent", name)
		}
	}
}

// A roundTripper stands in for the network.
type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

type closeRecorder struct {
	io.Reader
	closed bool
}

func (c *closeRecorder) Close() error { c.closed = true; return nil }

func TestOnlyTheServicesSchemeHostAndPortAreServed(t *testing.T) {
	errSent := errors.New("sent")
	o := options(mounttest.New(t, 1))
	o.Base = roundTripper(func(*http.Request) (*http.Response, error) { return nil, errSent })
	transport := newTransport(t, o)
	for url, want := range map[string]error{
		"https://payments.example/a":              errSent,
		"https://PAYMENTS.example:443/a":          errSent,
		"http://payments.example/a":               workload.ErrOtherHost,
		"http://payments.example:443/a":           workload.ErrOtherHost,
		"https://payments.example:8443/a":         workload.ErrOtherHost,
		"https://www.payments.example/a":          workload.ErrOtherHost,
		"https://payments.example.other.example":  workload.ErrOtherHost,
		"https://payments.example@other.example/": workload.ErrOtherHost,
		"https://paymentſ.example/":               workload.ErrOtherHost,
	} {
		body := &closeRecorder{Reader: strings.NewReader("x")}
		_, err := transport.RoundTrip(httptest.NewRequest(http.MethodPost, url, body)) //nolint:bodyclose // there is no response
		if !errors.Is(err, want) || !errors.Is(want, errSent) && !body.closed {
			t.Errorf("%s: %v, want %v; body closed: %t", url, err, want, body.closed)
		}
	}
}

func TestPlainHTTPOffLoopbackNeedsLeave(t *testing.T) {
	o := options(mounttest.New(t, 1))
	for url, want := range map[string]error{
		"http://127.0.0.1:8080": nil, "http://[::1]": nil, "http://localhost": nil,
		"http://payments.example": workload.ErrPlainHTTP, "http://127.0.0.1.example": workload.ErrPlainHTTP, "http://192.0.2.1": workload.ErrPlainHTTP,
	} {
		o.URL, o.AllowHTTP = url, false
		if _, err := workload.NewTransport(o); !errors.Is(err, want) {
			t.Errorf("%s: %v, want %v", url, err, want)
		}
		o.AllowHTTP = true
		newTransport(t, o)
	}
}

func TestAMistakeInTheOptionsShowsAtTheStart(t *testing.T) {
	m := mounttest.New(t, 1)
	for want, change := range map[string]func(*workload.Options){
		"and the audience":     func(o *workload.Options) { o.Audience = "" },
		"must start with http": func(o *workload.Options) { o.URL = "payments.example:443" },
		"no such file":         func(o *workload.Options) { o.Dir += "/absent" },
		"no file credential":   func(o *workload.Options) { o.Dir = t.TempDir() },
		"taem":                 func(o *workload.Options) { o.Disclose = []string{"taem"} },
		"add it at the end":    func(o *workload.Options) { o.Audiences = []string{"other"} },
		"repeated entry":       func(o *workload.Options) { o.Audiences = []string{audience, "a", "a"} },
		"is not the one":       func(o *workload.Options) { o.Key = m.Key },
	} {
		o := options(m)
		change(&o)
		if _, err := workload.NewTransport(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v, want %q", err, want)
		}
	}
}

func TestThePublicPackagesLinkNeitherKubernetesNorCEL(t *testing.T) {
	output, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "../...").CombinedOutput()
	if err != nil || !strings.Contains(string(output), "/pkg/workload\n") || !strings.Contains(string(output), "/pkg/sdjwt\n") {
		t.Fatalf("%v\n%s", err, output)
	}
	for name := range strings.FieldsSeq(string(output)) {
		if strings.Contains(name, "k8s.io/") || strings.Contains(name, "cel-go") {
			t.Errorf("%s is linked", name)
		}
	}
}
