package relay

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// A listener joins a server's sockets, and starts TLS on the connections that want it.
type listener struct {
	server  *running
	sockets []net.Listener
	tls     *tls.Config
	conns   chan net.Conn
	errs    chan error
	closed  chan struct{}
	close   func()
}

func (s *running) listen(sockets []net.Listener) *listener {
	l := &listener{server: s, sockets: sockets, conns: make(chan net.Conn), errs: make(chan error), closed: make(chan struct{})}
	l.close = sync.OnceFunc(func() { close(l.closed) })
	if s.TLS != nil {
		l.tls = s.TLS.Clone()
		l.tls.NextProtos = []string{"h2", "http/1.1"}
	}
	for _, socket := range sockets {
		go l.accept(socket)
	}
	return l
}

func (l *listener) accept(socket net.Listener) {
	for {
		conn, err := socket.Accept()
		switch {
		case err == nil:
			go l.offer(l.server.conns.add(conn))
		case errors.Is(err, net.ErrClosed):
			return
		default:
			select {
			case l.errs <- err: // net/http pauses, or gives up
			case <-l.closed:
			}
		}
	}
}

func (l *listener) offer(c *accepted) {
	conn := net.Conn(c)
	if l.tls != nil && (!l.server.AlsoPlain || c.startsTLS()) {
		conn = tls.Server(c, l.tls)
	}
	select {
	case l.conns <- conn:
	case <-l.closed:
		_ = c.Close() // it was never served
	}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case err := <-l.errs:
		return nil, err
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// stopAccepting still serves the connections that have been accepted.
func (l *listener) stopAccepting() {
	for _, socket := range l.sockets {
		_ = socket.Close() // it may be closed already
	}
}

func (l *listener) Close() error {
	l.stopAccepting()
	l.close()
	return nil
}

func (l *listener) Addr() net.Addr { return l.sockets[0].Addr() }

// An accepted connection is a caller's, below any TLS.
type accepted struct {
	net.Conn
	set    *connections
	peeked []byte
	// lingers says that the caller may still be sending a body that nobody wants.
	lingers atomic.Bool
	// unread counts the sidecar's own answers that the caller has yet to take.
	unread atomic.Int32
	place
}

func acceptedOf(c net.Conn) *accepted {
	if secure, ok := c.(*tls.Conn); ok {
		c = secure.NetConn()
	}
	return c.(*accepted)
}

// startsTLS waits for the first byte. If none comes, the next Read fails too.
func (c *accepted) startsTLS() bool {
	const handshakeRecord = 22
	first := make([]byte, 1)
	_ = c.SetReadDeadline(time.Now().Add(headTimeout)) // net/http sets its own next
	if _, err := io.ReadFull(c.Conn, first); err != nil {
		_ = c.Conn.Close() // net/http sees that, and lets go of it
		return false
	}
	c.peeked = first
	return first[0] == handshakeRecord
}

func (c *accepted) Read(p []byte) (int, error) {
	if len(c.peeked) > 0 {
		n := copy(p, c.peeked)
		c.peeked = c.peeked[n:]
		return n, nil
	}
	n, err := c.Conn.Read(p)
	if c.set.received(c, n); c.isEvicted.Load() {
		return 0, net.ErrClosed
	}
	return n, err
}

// CloseWrite is called by net/http before it closes a connection that has unread data.
func (c *accepted) CloseWrite() error {
	if socket, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return socket.CloseWrite()
	}
	return nil
}

// The rest of an unwanted body is read for this long in all, and this long between two reads.
const maxLinger, maxLingerPause = 30 * time.Second, 5 * time.Second

// Close lets a caller that reads only after it has sent everything get to its answer. Closing a
// socket with unread data would reset it, and that caller would see only a broken pipe.
func (c *accepted) Close() error {
	c.set.remove(c)
	if !c.lingers.Swap(false) {
		return c.Conn.Close()
	}
	go func() {
		defer c.Conn.Close()
		err := c.CloseWrite()
		for end := time.Now().Add(maxLinger); err == nil && time.Now().Before(end); {
			_ = c.SetReadDeadline(time.Now().Add(maxLingerPause)) // the read fails if this does
			_, err = io.CopyN(io.Discard, c.Conn, 8<<10)
		}
	}()
	return nil
}
