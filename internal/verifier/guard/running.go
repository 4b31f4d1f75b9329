package guard

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
)

const (
	// A call that runs on is judged again every recheckInterval. For a single-use proof that takes the
	// verifier each time, so there the interval grows to singleUseInterval.
	recheckInterval   = 2 * time.Second
	singleUseInterval = 20 * time.Second
	// windUpTime is what a handler gets to end a call in good order.
	windUpTime = time.Second
)

// A runningCall has been let in. Any may turn out to be a stream or a WebSocket.
type runningCall struct {
	Call
	answer guardapi.Answer
	// bound says that its proof is for a connection, and local that the guard's own judge let it in, after
	// this many changes. Only then is that judge asked again: its bundle may be behind the verifier.
	bound, local bool
	changes      uint64

	mu     sync.Mutex
	writer http.ResponseWriter // nil once the handler has returned
}

// serve hands a call to next, and ends it if it loses its right to run.
func (g *Guard) serve(next http.Handler, w http.ResponseWriter, r *http.Request, call *runningCall) {
	ctx, cancel := context.WithCancelCause(r.Context())
	call.writer = w
	began, peer := time.Now(), r.RemoteAddr
	watch := time.AfterFunc(recheckInterval, func() {
		if refused := g.awaitRefusal(ctx, call); refused != nil {
			g.options.Log.Info("ending a call that is no longer allowed", "reason", refused.Reason, "peer", peer, "running", time.Since(began).Round(time.Second))
			cancel(relay.Cut{Status: refused.status, Message: string(refused.Reason) + ": " + refused.Message})
			time.AfterFunc(windUpTime, call.cutOff)
		}
	})
	defer func() {
		watch.Stop()
		cancel(nil)
		call.mu.Lock()
		defer call.mu.Unlock()
		call.writer = nil
	}()
	next.ServeHTTP(w, g.admit(ctx, r, admission{call.answer, call.Presentation, call.bound}))
}

// awaitRefusal returns nil if the call ends first.
func (g *Guard) awaitRefusal(ctx context.Context, call *runningCall) *refusal {
	for checks := 1; ; checks++ {
		if refused := g.recheck(ctx, call); refused != nil {
			return refused
		}
		pause := recheckInterval
		if !call.bound {
			pause = backoff.Pause(checks+1, recheckInterval, singleUseInterval)
		}
		if backoff.Sleep(ctx, pause) != nil {
			return nil
		}
	}
}

func (g *Guard) recheck(ctx context.Context, call *runningCall) *refusal {
	judged := call.Call
	if call.answer.Audited { // it was refused, perhaps for what is not looked at again, so it ends when Audit does
		judged.Presentation = ""
	}
	if call.local {
		changes := g.options.Judge.Changes()
		if changes == call.changes {
			return nil
		}
		if err := g.options.Judge.Recheck(ctx, judged); !errors.Is(err, ErrUndecided) {
			call.changes = changes
			refused, _ := asRefusal(err) // nothing else ends a call
			return refused
		}
	}
	return g.verifier.recheck(ctx, judged, g.position())
}

// cutOff is for a handler that does not look at its context, or is stuck on a caller that does not read.
func (c *runningCall) cutOff() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.writer != nil {
		control := http.NewResponseController(c.writer)
		_, _ = control.SetReadDeadline(time.Now()), control.SetWriteDeadline(time.Now()) // net/http's own server has them
	}
}
