package workload_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

// bound returns a client with a connection's proofs, and the service that it calls.
func bound(t *testing.T, m *mounttest.Mount, version uint16, serve http.HandlerFunc) (*http.Client, string) {
	service := httptest.NewUnstartedServer(serve)
	service.TLS, service.Config.ErrorLog = &tls.Config{MaxVersion: version}, log.New(io.Discard, "", 0)
	service.EnableHTTP2, service.TLS.NextProtos = true, []string{"h2", "http/1.1"}
	service.StartTLS()
	t.Cleanup(service.Close)
	o := options(m)
	o.URL, o.Base, o.Proof, o.KeepAuthorization = service.URL, service.Client().Transport, workload.Connection, true
	return &http.Client{Transport: newTransport(t, o)}, service.URL
}

func TestOneSignatureServesAConnectionAndNoOther(t *testing.T) {
	m := mounttest.New(t, 1)
	var (
		mu     sync.Mutex
		proofs = map[string]map[string]bool{} // by the connection's nonce and the credential's version
		calls  int
	)
	client, service := bound(t, m, tls.VersionTLS13, func(w http.ResponseWriter, r *http.Request) {
		presentation := guardapi.Presentation(r.Header)
		nonce, _ := guardapi.ConnectionNonce(r.TLS)
		verified, err := m.Verify(presentation, audience)
		if err != nil || verified.Binding.Nonce != nonce {
			t.Errorf("the proof is not for its connection: %v", err)
			return
		}
		mu.Lock()
		defer mu.Unlock()
		key := fmt.Sprint(nonce, verified.Claims["version"])
		if proofs[key] == nil {
			proofs[key] = map[string]bool{}
		}
		proofs[key][presentation] = true
		if calls++; calls%50 == 0 { // the call is sent again, on another connection
			guardapi.MarkNotPassedOn(w.Header(), guardapi.Undelivered, presentation)
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		fmt.Fprint(w, verified.Claims["version"])
	})
	for _, version := range []string{"1", "2"} {
		var callers sync.WaitGroup
		for range 4 {
			callers.Go(func() {
				for range 40 {
					if got := presentationAt(t, client, service); got != version {
						t.Errorf("got %q, want version %s", got, version)
					}
				}
			})
		}
		callers.Wait()
		m.Swap(m.Issue(1, nil))
	}
	for key, signed := range proofs {
		if len(signed) != 1 || len(proofs) > calls/2 {
			t.Fatalf("%s had %d signatures, and %d calls took %d connections", key, len(signed), calls, len(proofs))
		}
	}
}

func TestAnEndThatCannotTakeAConnectionsProofIsNamedWithTheFix(t *testing.T) {
	m := mounttest.New(t, 1)
	refuses := func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusUnauthorized) }
	for cause, version := range map[string]uint16{"only to a connection with TLS 1.3": tls.VersionTLS12, "an older guard, an ingress": tls.VersionTLS13} {
		client, service := bound(t, m, version, refuses)
		_, err := client.Get(service) //nolint:bodyclose // there is no response
		if !errors.Is(err, workload.ErrConnectionProof) || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), "workload.SingleUse") {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
	for want, change := range map[string]func(*workload.Options){
		"has no TLS":                 func(o *workload.Options) { o.URL = "http://localhost" },
		"that is an *http.Transport": func(o *workload.Options) { o.Base = roundTripper(nil) },
		"the proof must be":          func(o *workload.Options) { o.Proof = "tls" },
	} {
		o := options(m)
		o.Proof = workload.Connection
		change(&o)
		if _, err := workload.NewTransport(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestGRPCWithAConnectionsProofIsHTTP2(t *testing.T) {
	client, service := bound(t, mounttest.New(t, 1), tls.VersionTLS13, func(w http.ResponseWriter, r *http.Request) { w.Header().Set("Via", r.Proto) })
	for contentType, want := range map[string]string{"application/grpc+proto": "HTTP/2.0", "text/plain": "HTTP/1.1"} {
		response, err := client.Post(service, contentType, strings.NewReader("x"))
		if err != nil {
			t.Fatal(err)
		}
		if response.Body.Close(); response.Header.Get("Via") != want {
			t.Errorf("%s went in %s", contentType, response.Header.Get("Via"))
		}
	}
}
