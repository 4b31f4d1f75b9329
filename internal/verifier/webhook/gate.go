package webhook

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime/metrics"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	// maxTokenBody leaves room for a token in JSON form to be escaped.
	maxTokenBody = 2 * sdjwt.MaxTokenSize
	// maxAdmissionBody holds a pod and its earlier version, of 3 MiB each.
	maxAdmissionBody = 7 << 20

	// Requests may hold maxHeldBytes together, beyond freeBytes each. So large ones
	// cannot crowd out those of a usual size.
	freeBytes    = 16 << 10
	maxHeldBytes = 16 << 20

	// Once parsed, a request can take jsonvalue.MaxGrowth times its size. So large ones
	// take turns: maxJudgedBytes at a time, or a larger one alone.
	maxJudgedBytes = 1 << 20
	maxTurnWait    = 5 * time.Second

	// minBacklog is more goroutines than wait for a core in a verifier that keeps up.
	minBacklog = 256
)

var errOverloaded = verdict.RefusalOf(sdjwt.Unavailable.Errorf("the verifier is overloaded; try again, or run more replicas"))

// A gate bounds the requests being judged, and the bytes that they hold. A request
// enters once it has been read, so a slow client takes no place.
type gate struct {
	maxInFlight         int64
	inFlight, heldBytes atomic.Int64
	backlog             func() int64
	judgedBytes         *semaphore.Weighted
	shed                prometheus.Counter
}

func newGate(maxInFlight int) *gate {
	return &gate{
		maxInFlight: int64(maxInFlight),
		backlog:     waitingForACore,
		judgedBytes: semaphore.NewWeighted(maxJudgedBytes),
		shed: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "sdjwt_requests_shed_total", Help: "Requests that got 503, unjudged, because of overload.",
		}),
	}
}

// waitingForACore counts the goroutines that could run. Judging seldom blocks, so when
// the CPU runs out, requests queue there, before any handler can count them.
func waitingForACore() int64 {
	sample := []metrics.Sample{{Name: "/sched/goroutines/runnable:goroutines"}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}

// A ticket is one request's share of a gate. Its owner calls leave.
type ticket struct {
	gate    *gate
	size    int64
	turn    int64 // its part of judgedBytes
	entered bool
}

func (t *ticket) charged() int64 { return max(t.size-freeBytes, 0) }

// hold accounts for n more bytes, and reports whether there is room for them.
func (t *ticket) hold(n int) bool {
	before := t.charged()
	t.size += int64(n)
	return t.charged() == 0 || t.gate.heldBytes.Add(t.charged()-before) <= maxHeldBytes
}

// enter reports whether the request may be judged.
func (t *ticket) enter(ctx context.Context) bool {
	if t.charged() > 0 && !t.awaitTurn(ctx) {
		return false
	}
	t.entered = true
	g := t.gate
	return g.inFlight.Add(1) <= g.maxInFlight && g.backlog() <= max(g.maxInFlight, minBacklog)
}

func (t *ticket) awaitTurn(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, maxTurnWait)
	defer cancel()
	turn := min(t.charged(), maxJudgedBytes)
	if t.gate.judgedBytes.Acquire(ctx, turn) != nil {
		return false
	}
	t.turn = turn
	return true
}

func (t *ticket) leave() {
	if t.turn > 0 {
		t.gate.judgedBytes.Release(t.turn)
	}
	t.gate.heldBytes.Add(-t.charged())
	if t.entered {
		t.gate.inFlight.Add(-1)
	}
}

// heldReader charges a ticket for bytes as they arrive.
type heldReader struct {
	io.Reader
	ticket *ticket
}

func (r heldReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if !r.ticket.hold(n) {
		return n, errOverloaded
	}
	return n, err
}

// withBody reads a body of at most limit bytes, and takes the request through the gate.
// The body is serve's until it returns.
func (h *Handler) withBody(limit int64, serve func(http.ResponseWriter, *http.Request, []byte)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		t := &ticket{gate: h.gate}
		defer t.leave()
		body := buffers.Get().(*bytes.Buffer)
		defer recycle(body)
		err := error(&http.MaxBytesError{Limit: limit})
		if r.ContentLength <= limit {
			_, err = body.ReadFrom(heldReader{http.MaxBytesReader(w, r.Body, limit), t})
		}
		_, tooLarge := errors.AsType[*http.MaxBytesError](err)
		switch {
		case tooLarge:
			writeFailure(w, http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is past the limit of %d MiB", limit>>20))
		case err != nil && !errors.Is(err, errOverloaded):
			writeFailure(w, http.StatusBadRequest, "the body did not arrive whole")
		case err != nil || !t.enter(r.Context()):
			h.shed(w)
		default:
			serve(w, r, body.Bytes())
		}
	}
}

var buffers = sync.Pool{New: func() any { return bytes.NewBuffer(make([]byte, 0, 4<<10)) }}

func recycle(buffer *bytes.Buffer) {
	if buffer.Cap() <= freeBytes {
		buffer.Reset()
		buffers.Put(buffer)
	}
}

func (h *Handler) shed(w http.ResponseWriter) {
	h.gate.shed.Inc()
	writeRefusal(w, http.StatusServiceUnavailable, errOverloaded)
}
