package endpoints

import (
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier"
)

func TestNoCallFailsWhileTheOnlyVerifierIsReplaced(t *testing.T) {
	s := newGuarding(t)
	var served, passed atomic.Int32
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		served.Add(1)
		describeCall(w, r)
	}))
	defer service.Close()
	proxy := "http://" + s.proxyTo("http://"+s.guardBefore(service.URL))

	var done atomic.Bool
	var callers sync.WaitGroup
	stop := func() { done.Store(true); callers.Wait() }
	defer stop()
	for range 4 {
		callers.Go(func() {
			for ; !done.Load(); time.Sleep(20 * time.Millisecond) {
				if err := s.send(http.MethodPost, proxy+"/refunds", strings.NewReader("refund")).is(http.StatusOK, "team=shop presented=false upgrade= body=refund"); err != nil {
					t.Error(err)
					return
				}
				passed.Add(1)
			}
		})
	}
	awaitCalls := func() {
		want := passed.Load() + 20
		testcluster.Eventually(t, func() error {
			if passed.Load() < want && !t.Failed() {
				return errors.New("calls do not pass")
			}
			return nil
		})
	}
	awaitCalls()
	must(t, s.stop())
	time.Sleep(2 * time.Second) // the gap
	listener, err := net.Listen("tcp", strings.TrimPrefix(s.url, "https://"))
	must(t, err)
	s.start(forRealHolders, func(o *verifier.Options) { o.HTTPS = listener })
	awaitCalls()
	if stop(); served.Load() != passed.Load() {
		t.Errorf("the service got %d calls, and the callers made %d", served.Load(), passed.Load())
	}
}

func TestVerdictsGoOnWhileNobodyReadsTheLog(t *testing.T) {
	w := newWorld(t, shared)
	w.policy("p")
	unread, log := io.Pipe()
	s := w.serve(func(o *verifier.Options) { o.Log = log })
	defer unread.Close()
	s.client.Timeout = time.Minute
	for range 100 {
		must(t, s.verify("p", "x").is(http.StatusUnprocessableEntity, "Malformed"))
	}
	must(t, s.get(s.metrics+"/metrics").is(http.StatusOK, "sdjwt_log_lines_lost_total 0\n"))
	must(t, unread.Close())
	testcluster.Eventually(t, func() error {
		if s.get(s.metrics+"/metrics").is(http.StatusOK, "sdjwt_log_lines_lost_total 0\n") == nil {
			return errors.New("no line was counted as lost")
		}
		return nil
	})
}
