package webhook

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/share"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	// maxTokenBody leaves room for a token in JSON form to be escaped.
	maxTokenBody = 2 * sdjwt.MaxTokenSize
	// maxAdmissionBody holds a pod and its earlier version, of 3 MiB each.
	maxAdmissionBody = 7 << 20
	// maxPolicyBody is less, since even an empty entry of a policy takes 200 bytes once parsed.
	// The API server stores a larger policy unchecked.
	maxPolicyBody = 512 << 10

	// Requests may hold maxHeldBytes together, beyond freeBytes each. So large ones
	// cannot crowd out those of a usual size.
	freeBytes    = 16 << 10
	maxHeldBytes = 16 << 20

	// Once parsed, a request can take jsonvalue.MaxGrowth times its size. So large ones
	// take turns: maxJudgedBytes at a time, or a larger one alone.
	maxJudgedBytes = 1 << 20
	maxTurnWait    = 5 * time.Second

	// A namespace can always hold guaranteedBytes, and takes no turn for them.
	guaranteedBytes = 128 << 10
)

var errOverloaded = verdict.RefusalOf(sdjwt.Unavailable.Errorf("the verifier is overloaded; try again, or run more replicas"))

// A gate bounds the requests being judged, and the bytes that they hold, and gives each
// namespace its share of both. A request takes a place once it has been read, so a slow
// client takes none.
type gate struct {
	places, heldBytes      *share.Pool
	judgedBytes, compiling *semaphore.Weighted
	shed                   prometheus.Counter
}

func newGate(maxInFlight int) *gate {
	return &gate{
		places: share.NewPlaces(maxInFlight), heldBytes: share.NewPool(maxHeldBytes, guaranteedBytes),
		judgedBytes: semaphore.NewWeighted(maxJudgedBytes), compiling: semaphore.NewWeighted(1),
		shed: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "sdjwt_requests_shed_total", Help: "Requests that got 503, unjudged, because of overload.",
		}),
	}
}

// decide gives the verdict on a request, if the policy's namespace has a place for it.
func (h *Handler) decide(ctx context.Context, p *policy.Policy, request policy.Request, origin verdict.Origin) verdict.Outcome {
	if !h.gate.places.Take(p.Name.Namespace, 1) {
		h.gate.shed.Inc()
		return verdict.Outcome{Refusal: errOverloaded}
	}
	defer h.gate.places.Release(p.Name.Namespace, 1)
	// Judging seldom blocks, so when the CPU runs out, requests queue for a core before any
	// handler can count them. Yielding lets those ask for their places first.
	runtime.Gosched()
	return h.Verdicts.Decide(ctx, p, request, origin)
}

// A ticket is one request's bytes. Its owner calls leave.
type ticket struct {
	gate      *gate
	namespace string
	size      int
	turn      int64 // its part of judgedBytes
}

func charged(size int) int { return max(size-freeBytes, 0) }

// hold accounts for n more bytes, and reports whether there is room for them.
func (t *ticket) hold(n int) bool {
	if more := charged(t.size+n) - charged(t.size); more > 0 && !t.gate.heldBytes.Take(t.namespace, more) {
		return false
	}
	t.size += n
	return true
}

// enter reports whether the request may be parsed.
func (t *ticket) enter(ctx context.Context) bool {
	if charged(t.size) == 0 || t.gate.heldBytes.Held(t.namespace) <= guaranteedBytes {
		return true
	}
	turn := int64(min(charged(t.size), maxJudgedBytes))
	if !awaitTurn(ctx, t.gate.judgedBytes, turn) {
		return false
	}
	t.turn = turn
	return true
}

func awaitTurn(ctx context.Context, turns *semaphore.Weighted, n int64) bool {
	ctx, cancel := context.WithTimeout(ctx, maxTurnWait)
	defer cancel()
	return turns.Acquire(ctx, n) == nil
}

func (t *ticket) leave() {
	if t.turn > 0 {
		t.gate.judgedBytes.Release(t.turn)
	}
	if held := charged(t.size); held > 0 {
		t.gate.heldBytes.Release(t.namespace, held)
	}
}

// ticketFor charges the namespace of the route's policy. If there is no such policy it
// charges the route, so that callers cannot make shares up.
func (h *Handler) ticketFor(r *http.Request) *ticket {
	name := policyNameIn(r)
	if h.Policies.Get(name) == nil {
		return &ticket{gate: h.gate, namespace: r.Pattern}
	}
	return &ticket{gate: h.gate, namespace: name.Namespace}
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
		t := h.ticketFor(r)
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
			writeFailure(w, http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is past the limit of %g MiB", float64(limit)/(1<<20)))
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
