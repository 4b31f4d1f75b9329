package relay

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/http/httptrace"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/origin"
)

// A Conn is one connection to a service.
type Conn struct {
	// TLS is nil for plain HTTP.
	TLS *tls.ConnectionState

	client      *http.ClientConn
	socket      net.Conn // nil if the transport dials TLS by itself
	protocol    protocol
	multiplexed bool
	trying      atomic.Int32 // calls that have a place and no answer yet

	// The Upstream's lock guards these.
	opened, idleUntil time.Time
	retired           bool

	memo struct {
		sync.Mutex
		key, value string
	}
}

// Memo returns what compute gave for key on this connection, and calls it only for a new key.
func (c *Conn) Memo(key string, compute func() (string, error)) (string, error) {
	c.memo.Lock()
	defer c.memo.Unlock()
	if c.memo.value == "" || c.memo.key != key {
		value, err := compute()
		if err != nil {
			return "", err
		}
		c.memo.key, c.memo.value = key, value
	}
	return c.memo.value, nil
}

func (u *Upstream) dial(ctx context.Context, p protocol) (_ *Conn, err error) {
	c, transport := &Conn{protocol: p}, u.base.Clone()
	transport.TLSClientConfig.NextProtos, transport.TLSNextProto = nil, nil
	if u.Roots != nil {
		if transport.TLSClientConfig.RootCAs, err = u.Roots(); err != nil {
			return nil, err
		}
	}
	transport.Protocols = new(http.Protocols)
	transport.Protocols.SetHTTP1(p != h2c)
	transport.Protocols.SetHTTP2(p == negotiated)
	transport.Protocols.SetUnencryptedHTTP2(p == h2c)
	connect := transport.DialContext
	if connect == nil {
		connect = new(net.Dialer).DialContext
	}
	transport.DialContext = func(ctx context.Context, network, address string) (_ net.Conn, err error) {
		if c.socket, err = connect(ctx, network, address); err != nil {
			return nil, err
		}
		return answerFirst{c.socket}, nil
	}

	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	// Through a forward proxy there may be two handshakes. The last is the service's.
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{TLSHandshakeDone: func(state tls.ConnectionState, _ error) { c.TLS = &state }})
	address := net.JoinHostPort(u.URL.Hostname(), origin.Port(u.URL))
	if c.client, err = transport.NewClientConn(ctx, u.URL.Scheme, address); err != nil {
		return nil, err
	}
	c.multiplexed = p == h2c || c.TLS != nil && c.TLS.NegotiatedProtocol == "h2"
	return c, nil
}

// answerFirst hides that the service has closed the connection from the side that writes.
// net/http would report that failure, and lose an answer that has already arrived, such as
// 413. The side that reads gets the answer, and then the connection's end.
type answerFirst struct{ net.Conn }

func (c answerFirst) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		return len(p), nil
	}
	return n, err
}

func (c *Conn) reserve() bool {
	if c.client.Available() == 0 || c.multiplexed && c.client.InFlight() >= maxStreams || c.client.Reserve() != nil {
		return false
	}
	c.trying.Add(1)
	return true
}

// peerHasClosed asks the kernel, since on a busy machine net/http learns of it too late. It
// leaves HTTP/2 alone, whose other calls may have answers to read.
func (c *Conn) peerHasClosed() bool { return !c.multiplexed && hasHungUp(c.socket) }

func (c *Conn) roundTrip(r *http.Request) (*http.Response, error) {
	if r.Body != nil && !c.multiplexed {
		// When the connection ends, net/http waits for its Read of the body, which may be silent.
		c.client.SetStateHook(func(client *http.ClientConn) {
			if client.Err() != nil {
				CloseBody(r)
			}
		})
	}
	var written atomic.Bool
	trace := &httptrace.ClientTrace{WroteHeaders: func() { written.Store(true) }}
	response, err := c.client.RoundTrip(r.WithContext(httptrace.WithClientTrace(r.Context(), trace)))
	if err != nil {
		CloseBody(r)
		// Unless the call was cancelled, net/http has stopped writing by now.
		if r.Context().Err() == nil && (isRefusedStream(err) || !written.Load() && c.client.Available() == 0) {
			err = &Unseen{Err: err}
		}
	}
	return response, err
}

// streamError has the shape that net/http converts HTTP/2's stream errors to, for [errors.As].
type streamError struct {
	StreamID, Code uint32
	Cause          error
}

func (streamError) Error() string { return "stream error" }

// isRefusedStream reports whether HTTP/2 has said that a call was not processed. net/http
// exports no value for a GOAWAY that lies below the call's stream, so a test holds its text.
func isRefusedStream(err error) bool {
	const refusedStream = 7
	stream, ok := errors.AsType[streamError](err)
	return ok && stream.Code == refusedStream || err.Error() == "http2: Transport received Server's graceful shutdown GOAWAY"
}

// idleLimit is how long after this answer its connection may be used again. It ends well
// before the timeout in Keep-Alive, so that no call crosses the service's close.
func idleLimit(answer http.Header) time.Duration {
	for parameter := range strings.SplitSeq(answer.Get("Keep-Alive"), ",") {
		name, value, _ := strings.Cut(parameter, "=")
		if !strings.EqualFold(strings.TrimSpace(name), "timeout") {
			continue
		}
		if seconds, err := strconv.ParseUint(strings.Trim(value, ` "`), 10, 16); err == nil {
			timeout := time.Duration(seconds) * time.Second
			return min(max(timeout-time.Second, timeout/2), maxIdle)
		}
	}
	return maxIdle
}
