package guard_test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

func TestACallWaitsForAVerifierUnderOneName(t *testing.T) {
	calls := make(chan string, 10)
	noting := func(answer http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			calls <- r.Header.Get(guardapi.PeerHeader) + " " + r.Header.Get(guardapi.CallHeader)
			answer(w, r)
		}
	}
	starting := says(503, `{"reason":"Unavailable","message":"the verifier has not yet read its policies and keys"}`)
	r := newRig(t, inTurn(t, noting(hangsUp), hangsUp, says(502, "no replica"), starting, noting(says(200, allowed))))
	r.expect("/", http.StatusOK, "X-Team:[shop]")
	r.expect("/", http.StatusOK, "X-Team:[shop]")
	if first, again, next := <-calls, <-calls, <-calls; first != again || first == next || !strings.HasPrefix(first, "192.0.2.1 ") {
		t.Errorf("a call was %q and then %q, and the next one %q", first, again, next)
	}
}

func TestAVerdictOfUnavailableIsNotAskedAgain(t *testing.T) {
	r := newRig(t, inTurn(t, says(503, `{"reason":"Unavailable","message":"overloaded"}`), says(200, allowed)))
	r.expect("/", http.StatusServiceUnavailable, "overloaded")
}

func TestTheGuardsOwnSecondTryIsNeverCalledAReplay(t *testing.T) {
	r := newRig(t, inTurn(t, hangsUp, says(401, `{"reason":"Replayed"}`)))
	r.expect("/", http.StatusServiceUnavailable, `"reason":"Unavailable","message":"the verifier was away`)
	r.expect("/", http.StatusUnauthorized, `"reason":"Replayed"`)
}

// The Service sends new connections to another replica, and those that are kept still lead to the frozen one.
func TestCallsLeaveAFrozenReplica(t *testing.T) {
	const kept = 8
	type frozenKey struct{}
	var frozen atomic.Bool
	var together sync.WaitGroup
	together.Add(kept)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !frozen.Load() {
			together.Done()
			together.Wait()
		} else if r.Context().Value(frozenKey{}) == true {
			hangs(w, r)
		}
		fmt.Fprint(w, allowed)
	}))
	server.Config.ConnContext = func(ctx context.Context, _ net.Conn) context.Context {
		return context.WithValue(ctx, frozenKey{}, !frozen.Load())
	}
	server.Start()
	defer server.Close()
	r := newRig(t, secret(server.URL))
	var callers sync.WaitGroup
	for range kept {
		callers.Go(func() { r.expect("/", http.StatusOK, "shop") })
	}
	callers.Wait()
	frozen.Store(true)
	r.expect("/", http.StatusOK, "shop")
}

func TestWithTheListAnOpenPathNeedsNoVerifier(t *testing.T) {
	var answers atomic.Bool
	files := inTurn(t, func(w http.ResponseWriter, r *http.Request) {
		if !answers.Load() {
			hangs(w, r)
		}
		fmt.Fprint(w, `{"headers":{"X-Role":""}}`)
	})
	files[mount.HeadersFile], files[mount.CAFile] = []byte{}, []byte{}
	r := newRig(t, files, "/")
	r.expect("/", http.StatusOK, "map[Te:[trailers] X-Role:[own] X-Team:[forged]]")
	files[mount.HeadersFile] = []byte("X-Other\nx-team\n")
	r.secret.Swap(files)
	r.expect("/", http.StatusOK, "map[Te:[trailers] X-Role:[own]]")

	// The policy has gained a header that the mount does not list yet.
	answers.Store(true)
	testcluster.Eventually(t, func() error {
		request, got := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
		request.Header = http.Header{"X-Team": {"forged"}, "X-Role": {"forged"}}
		if r.guard.Wrap(http.HandlerFunc(listHeaders)).ServeHTTP(got, request); strings.Contains(got.Body.String(), "forged") {
			return fmt.Errorf("the service got %s", got.Body)
		}
		return nil
	})
}
