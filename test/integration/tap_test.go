package integration

import (
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
)

// A tap sits between the controller and the API server.
type tap struct {
	mu     sync.Mutex
	writes []string // as "PUT secrets/billing"
	fault  func(write string) fault
	lag    func() time.Duration

	watches []io.Closer
	reads   int // of one object, past the cache
}

type fault int

const (
	noFault fault = iota
	refused       // the write never arrives
	unheard       // it lands, and the answer is lost
)

func (t *tap) inject(fault func(write string) fault, lag func() time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.fault, t.lag = fault, lag
}

// refuse fails the writes that contain text.
func (t *tap) refuse(text string) {
	t.inject(func(write string) fault {
		if strings.Contains(write, text) {
			return refused
		}
		return noFault
	}, nil)
}

// loseOneAnswer lets the next write that contains text land, and seem to fail.
func (t *tap) loseOneAnswer(text string) {
	lost := false
	t.inject(func(write string) fault {
		if lost || !strings.Contains(write, text) {
			return noFault
		}
		lost = true
		return unheard
	}, nil)
}

// drain returns the writes since the last call, events aside.
func (t *tap) drain() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	writes := slices.DeleteFunc(t.writes, func(write string) bool { return strings.Contains(write, " events") })
	t.writes = nil
	return writes
}

// count returns how many writes since the last drain contain text.
func (t *tap) count(text string) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(slices.DeleteFunc(slices.Clone(t.writes), func(write string) bool { return !strings.Contains(write, text) }))
}

func (t *tap) see(r *http.Request) fault {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, inNamespace, _ := strings.Cut(r.URL.Path, "/namespaces/")
	_, resource, _ := strings.Cut(inNamespace, "/")
	write := r.Method + " " + resource
	t.writes = append(t.writes, write)
	if t.fault == nil {
		return noFault
	}
	return t.fault(write)
}

// dropWatches ends the watches, as an API server does now and then. Only a new one is authorized anew.
func (t *tap) dropWatches() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, watch := range t.watches {
		watch.Close()
	}
	t.watches = nil
}

func (t *tap) sawRead(r *http.Request, body io.Closer) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r.URL.Query().Get("watch") == "true" {
		t.watches = append(t.watches, body)
	} else if r.URL.RawQuery == "" {
		t.reads++
	}
}

func (t *tap) readCount() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.reads
}

func (t *tap) delay() time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.lag == nil {
		return 0
	}
	return t.lag()
}

type tapped struct {
	*tap
	next http.RoundTripper
}

func (t tapped) RoundTrip(r *http.Request) (*http.Response, error) {
	f := noFault
	if r.Method != http.MethodGet {
		f = t.see(r)
	}
	if f == refused {
		return nil, errors.New("injected: refused")
	}
	response, err := t.next.RoundTrip(r)
	switch {
	case err != nil:
		return nil, err
	case f == unheard:
		response.Body.Close()
		return nil, errors.New("injected: no answer")
	case r.URL.Query().Get("watch") == "true":
		response.Body = lagging{response.Body, t.tap}
	}
	if r.Method == http.MethodGet {
		t.sawRead(r, response.Body)
	}
	return response, nil
}

type lagging struct {
	io.ReadCloser
	tap *tap
}

func (l lagging) Read(p []byte) (int, error) {
	n, err := l.ReadCloser.Read(p)
	time.Sleep(l.tap.delay())
	return n, err
}
