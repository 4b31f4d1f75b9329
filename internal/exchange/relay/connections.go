package relay

import (
	"container/list"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// Anyone can open a connection and then be slow or silent. So the connections that wait for a
// request's headers have two bounds, and past one the connection that has waited longest is closed.
const (
	// maxWaiting connections are kept beyond the time that Keep-Alive promises.
	maxWaiting = 1024
	// freeHeadBytes is what each may hold: a handshake, and headers of a usual size.
	freeHeadBytes = 4 << 10
	// largeHeads is how many times the limit on headers they may hold beyond that, together.
	largeHeads = 8
)

// connections are those of one server.
type connections struct {
	maxExcess int

	mu       sync.Mutex
	waiting  list.List // of *accepted, the longest first
	excess   int
	active   int
	lastWait time.Time // when a connection last began to wait
}

// A place is where a connection stands. The lock of its set guards it.
type place struct {
	isWaiting atomic.Bool // spares the lock while a body is read
	isEvicted atomic.Bool // ends its reading at once, since closing it takes a moment
	element   *list.Element
	since     time.Time
	held      int
	isActive  bool
	isGone    bool
}

func (p *place) excess() int { return max(p.held-freeHeadBytes, 0) }

func newConnections(maxHeaderBytes int) *connections {
	return &connections{maxExcess: largeHeads * maxHeaderBytes}
}

func (s *connections) add(conn net.Conn) *accepted {
	c := &accepted{Conn: conn, set: s}
	s.moved(c, http.StateIdle)
	return c
}

func (s *connections) remove(c *accepted) { s.moved(c, http.StateClosed) }

func (s *connections) moved(c *accepted, state http.ConnState) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.isGone || state == http.StateNew {
		return
	}
	s.leave(c)
	switch state {
	case http.StateActive:
		c.isActive = true
		s.active++
	case http.StateIdle:
		s.lastWait = time.Now()
		c.element, c.since = s.waiting.PushBack(c), s.lastWait
		c.isWaiting.Store(true)
		for s.waiting.Len() > maxWaiting && s.lastWait.Sub(s.longestWaiting().since) > keepAlive {
			s.evict(s.longestWaiting())
		}
	default: // closed, or taken over by a WebSocket
		c.isGone = true
	}
}

func (s *connections) longestWaiting() *accepted { return s.waiting.Front().Value.(*accepted) }

func (s *connections) leave(c *accepted) {
	if c.isActive {
		c.isActive = false
		s.active--
	}
	if c.element != nil {
		s.waiting.Remove(c.element)
		s.excess -= c.excess()
		c.element, c.held = nil, 0
		c.isWaiting.Store(false)
	}
}

func (s *connections) evict(c *accepted) {
	s.leave(c)
	c.isGone = true
	c.isEvicted.Store(true)
	go c.Conn.Close()
}

// received counts what a connection has sent while it waits.
func (s *connections) received(c *accepted, n int) {
	if !c.isWaiting.Load() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.element == nil {
		return
	}
	s.excess -= c.excess()
	c.held += n
	s.excess += c.excess()
	for next := s.waiting.Front(); s.excess > s.maxExcess; {
		holder := next.Value.(*accepted)
		if next = next.Next(); holder.excess() > 0 {
			s.evict(holder)
		}
	}
}

// settled reports whether no call is under way, and no caller may count on a connection.
func (s *connections) settled() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.active == 0 && (s.waiting.Len() == 0 || time.Since(s.lastWait) >= keepAlive)
}
