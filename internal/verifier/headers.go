package verifier

import (
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
)

// Headers are read before any handler can refuse them, and take many times their size
// in memory. So all of a listener's connections share maxHeldHeaders, beyond
// freeHeaderBytes each.
const (
	freeHeaderBytes = 16 << 10
	maxHeldHeaders  = 8 << 20
)

var errHeadersFull = errors.New("too many large headers are held at once")

// A headerListener ends a connection whose headers find no room. Its server's
// ConnState must be noteState.
type headerListener struct {
	net.Listener
	held atomic.Int64
}

func (l *headerListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &headerConn{Conn: conn, held: &l.held}, nil
}

type headerConn struct {
	net.Conn
	held *atomic.Int64

	mu          sync.Mutex
	size        int64 // of the present request's headers
	pastHeaders bool
}

func (c *headerConn) charged() int64 { return max(c.size-freeHeaderBytes, 0) }

func (c *headerConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pastHeaders {
		return n, err
	}
	before := c.charged()
	c.size += int64(n)
	if c.charged() > 0 && c.held.Add(c.charged()-before) > maxHeldHeaders {
		_ = c.Close() // bytes are dropped here, so nothing may be read after them
		return 0, errHeadersFull
	}
	return n, err
}

// CloseWrite lets the server deliver a refusal to a client that is still writing.
func (c *headerConn) CloseWrite() error {
	if conn, ok := c.Conn.(*net.TCPConn); ok {
		return conn.CloseWrite()
	}
	return nil
}

// noteState tells a connection where its headers end, and when they are let go.
func noteState(conn net.Conn, state http.ConnState) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	c := conn.(*headerConn)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pastHeaders = state != http.StateNew && state != http.StateIdle
	if state != http.StateActive {
		c.held.Add(-c.charged())
		c.size = 0
	}
}
