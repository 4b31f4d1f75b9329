package testserver

import (
	"crypto/tls"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync"
	"testing"
)

// OnlyLoopback is the one address that a [Site] has.
var OnlyLoopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}

// A Site is an HTTPS server that counts its requests.
type Site struct {
	URL string

	mu       sync.Mutex
	handlers map[string]http.HandlerFunc
	requests int
}

// NewSite returns a site that answers 404 to everything.
func NewSite(t testing.TB, authority *Authority) *Site {
	s := &Site{handlers: map[string]http.HandlerFunc{}}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		handler := s.handlers[r.URL.Path]
		s.requests++
		s.mu.Unlock()
		if handler == nil {
			handler = http.NotFound
		}
		handler(w, r)
	}))
	server.TLS = &tls.Config{Certificates: []tls.Certificate{authority.Loopback(t)}}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	s.URL = server.URL
	return s
}

// Handle sets or replaces what a path does.
func (s *Site) Handle(path string, handler http.HandlerFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handlers[path] = handler
}

// Serve sets or replaces the document at a path.
func (s *Site) Serve(path, document string) {
	s.Handle(path, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, document) })
}

// Requests returns how many there have been.
func (s *Site) Requests() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.requests
}
