package relay

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"sync"
)

// MaxKeptBody is how much of a request's body is kept for another try.
const MaxKeptBody = 64 << 10

// A keptBody streams a request's body to one try after another, and keeps its start.
//
// It reads in a goroutine of its own, so that closing a try's body always ends that try's Read.
// HTTP/2 waits for that, and the caller of a stream may be silent for any time.
type keptBody struct {
	request  *http.Request
	trailers http.Header // the announced names, with no values

	mu       sync.Mutex
	data     []byte
	dropped  int           // how many bytes came before data
	err      error         // what follows data
	reading  chan struct{} // closed when the read under way ends; nil if there is none
	current  *tryBody
	finished bool
}

func keepBody(r *http.Request) *keptBody { return &keptBody{request: r, trailers: r.Trailer.Clone()} }

func (b *keptBody) first() *http.Request {
	r := *b.request
	r.Trailer = b.trailers.Clone()
	b.current = &tryBody{keptBody: b, trailer: r.Trailer, closed: make(chan struct{})}
	r.Body = b.current
	return &r
}

func (b *keptBody) rewind() (*http.Request, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.dropped > 0 || b.err != nil && !errors.Is(b.err, io.EOF) {
		return nil, false
	}
	b.current.end()
	return b.first(), true
}

func (b *keptBody) finish() {
	b.mu.Lock()
	b.finished = true
	unused := b.current.ended
	b.mu.Unlock()
	if unused {
		CloseBody(b.request)
	}
}

// readMore starts a read once all of data has been handed out. The caller holds the lock.
func (b *keptBody) readMore() {
	if b.finished || b.dropped > 0 || len(b.data) > MaxKeptBody {
		b.dropped, b.data = b.dropped+len(b.data), b.data[:0]
	}
	// A stream's messages tend to be small. A long body earns a larger buffer.
	room := min(max(b.dropped+len(b.data), 2<<10), 32<<10)
	if left := b.request.ContentLength - int64(b.dropped+len(b.data)); left > 0 {
		room = int(min(left, 32<<10))
	}
	b.data = slices.Grow(b.data, room)
	into, done := b.data[len(b.data):cap(b.data)], make(chan struct{})
	b.reading = done
	go func() {
		defer close(done)
		n, err := b.request.Body.Read(into)
		b.mu.Lock()
		defer b.mu.Unlock()
		b.data, b.err, b.reading = b.data[:len(b.data)+n], err, nil
	}()
}

// A tryBody is the body of one try.
type tryBody struct {
	*keptBody
	trailer http.Header
	offset  int
	ended   bool
	closed  chan struct{}
}

func (t *tryBody) Read(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for !t.ended {
		n := copy(p, t.data[t.offset-t.dropped:])
		t.offset += n
		switch {
		case t.err != nil && t.offset == t.dropped+len(t.data):
			if errors.Is(t.err, io.EOF) && t.trailer != nil {
				maps.Copy(t.trailer, t.request.Trailer)
			}
			return n, t.err
		case n > 0 || len(p) == 0:
			return n, nil
		case t.reading == nil:
			t.readMore()
		}
		reading := t.reading
		t.mu.Unlock()
		select {
		case <-reading:
		case <-t.closed:
		}
		t.mu.Lock()
	}
	return 0, http.ErrBodyReadAfterClose
}

// end interrupts Read. The caller holds the lock.
func (t *tryBody) end() {
	if !t.ended {
		t.ended = true
		close(t.closed)
	}
}

// Close closes the request's own body too, if this try is the last.
func (t *tryBody) Close() error {
	t.mu.Lock()
	last := t.finished && !t.ended
	t.end()
	t.mu.Unlock()
	if last {
		return t.request.Body.Close()
	}
	return nil
}
