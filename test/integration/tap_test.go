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

// drain returns the writes since the last call, events aside.
func (t *tap) drain() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	writes := slices.DeleteFunc(t.writes, func(write string) bool { return strings.Contains(write, " events") })
	t.writes = nil
	return writes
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
