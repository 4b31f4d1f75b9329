package relay

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"
)

const (
	// maxAge is how long a connection to a balanced address takes new calls. Each new one may
	// reach another replica, so one that has just started has a share within a minute, and one
	// that is ending gets no more calls within the few seconds of a usual preStop pause.
	maxAge = 2 * time.Second
	// maxIdle is how long a connection is kept for the next call, unless the service says less.
	maxIdle = 20 * time.Second
	// maxSilence is how long a service may leave what was sent to it unacknowledged. Without
	// it, calls to a node that has vanished would wait for a quarter of an hour.
	// Pings would do too, but gRPC servers hang up on a client that pings.
	maxSilence = time.Minute
	// maxStreams is how many calls share a connection. Their bodies together fit a guard's window.
	maxStreams = connectionWindow / streamWindow
	// connectTimeout covers the name's lookup, TCP and TLS.
	connectTimeout = 10 * time.Second
)

// NewTransport returns the settings with which a sidecar calls a service.
func NewTransport() *http.Transport {
	return &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		DialContext:            (&net.Dialer{Control: limitSilence}).DialContext,
		DisableCompression:     true, // the caller and the service agree on that
		ExpectContinueTimeout:  time.Second,
		MaxResponseHeaderBytes: 1 << 20,
		// This much of a download is buffered while the caller does not read it.
		HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 256 << 10, MaxReadFrameSize: maxFrame},
	}
}

// An Upstream is the one service that calls go to, and the connections to it.
//
// It keeps those itself. An [http.Transport] would send calls again by rules of its own,
// ignore Keep-Alive, and stay with one replica for good.
type Upstream struct {
	// URL has the scheme http or https.
	URL *url.URL
	// Balanced says that the address may stand for several replicas. Connections are then
	// replaced often, and one that fails to open is tried again.
	Balanced bool
	// KeepHTTP1 calls an https service in HTTP/1.1 when the caller speaks that, which costs less.
	KeepHTTP1 bool
	// Roots, if set, gives the authorities for each new connection. Nil stands for the system's.
	Roots func() (*x509.CertPool, error)
	// Now is the clock that connections age by.
	Now func() time.Time

	base      *http.Transport
	alwaysH2C bool
	dials     singleflight.Group

	mu       sync.Mutex
	conns    []*Conn
	sweeping bool
	noHTTP2  bool // the service chose HTTP/1.1 when it last had the choice
}

// NewUpstream takes its settings from base. With https the service chooses the protocol.
// Plain HTTP has no way to ask, so http is HTTP/1.1 for all but gRPC, and h2c is HTTP/2 for
// all but WebSocket. Plain HTTP never goes through a proxy, which could read it.
func NewUpstream(address string, base *http.Transport) (*Upstream, error) {
	target, err := url.Parse(address)
	if err != nil || target.User != nil || target.Hostname() == "" || target.Scheme != "https" && target.Scheme != "http" && target.Scheme != "h2c" {
		return nil, errors.New("it must start with https://, http:// or h2c:// and a host, and have no user or password")
	}
	u := &Upstream{URL: target, Now: time.Now, base: base.Clone(), alwaysH2C: target.Scheme == "h2c"}
	if target.Scheme != "https" {
		target.Scheme, u.base.Proxy = "http", nil
	}
	u.base.TLSClientConfig = cmp.Or(u.base.TLSClientConfig, &tls.Config{MinVersion: tls.VersionTLS12})
	u.base.TLSClientConfig.NextProtos, u.base.TLSNextProto = nil, nil // each connection has its own
	return u, nil
}

// A protocol is what a connection was opened for.
type protocol string

const (
	http1      protocol = "http/1.1"
	h2c        protocol = "h2c"
	negotiated protocol = "negotiated"
)

func (u *Upstream) protocolFor(r *http.Request) protocol {
	switch secure := u.URL.Scheme == "https"; {
	case IsWebSocket(r), secure && u.KeepHTTP1 && r.ProtoMajor < 2 && !hasGRPCType(r):
		return http1
	case secure:
		return negotiated
	case u.alwaysH2C || IsGRPC(r):
		return h2c
	}
	return http1
}

// RoundTrip sends a request, and again while the service has not seen it.
func (u *Upstream) RoundTrip(r *http.Request) (*http.Response, error) {
	return Resend(r, func(r *http.Request) (*http.Response, error) { return u.Try(r, nil) })
}

// Try sends a request once. If prepare is set, it is told the connection before anything is
// written, and may change the request's headers. The error is an [*Unseen] where that is certain.
func (u *Upstream) Try(r *http.Request, prepare func(*Conn) error) (*http.Response, error) {
	c, err := u.reserve(r.Context(), u.protocolFor(r))
	if err != nil {
		CloseBody(r)
		return nil, &Unseen{Err: err, Lasting: !u.Balanced || !mayPass(err)}
	}
	defer c.trying.Add(-1)
	if prepare != nil {
		if err := prepare(c); err != nil {
			c.client.Release()
			CloseBody(r)
			return nil, err
		}
	}
	response, err := c.roundTrip(r)
	u.mu.Lock()
	defer u.mu.Unlock()
	if err == nil {
		// The service's own timer starts no earlier than this.
		c.idleUntil = u.Now().Add(idleLimit(response.Header))
	} else if _, unseen := errors.AsType[*Unseen](err); unseen {
		c.retired = true
	}
	return response, err
}

// mayPass reports whether a failure to connect could be that of one replica.
func mayPass(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	lookup, _ := errors.AsType[*net.DNSError](err)
	return !untrusted && !notTLS && (lookup == nil || !lookup.IsNotFound)
}

// reserve returns a connection that has a place for one call.
func (u *Upstream) reserve(ctx context.Context, p protocol) (*Conn, error) {
	// A service that closes each connection at once must not keep this loop going.
	for range 100 {
		c, shared := u.reserveKept(p)
		switch {
		case c != nil && c.peerHasClosed():
			c.trying.Add(-1)
			_ = c.client.Close() // it has ended
		case c != nil:
			return c, nil
		case !shared:
			return u.connect(ctx, p, true)
		default:
			// Calls that come together share one connection, which no single one of them may cancel.
			select {
			case <-ctx.Done():
				return nil, context.Cause(ctx)
			case dialed := <-u.dials.DoChan(string(p), func() (any, error) { return u.connect(context.Background(), p, false) }):
				if dialed.Err != nil {
					return nil, dialed.Err
				}
			}
		}
	}
	return nil, errNoCalls
}

var errNoCalls = errors.New("the service takes no call on its new connections")

// reserveKept returns nil if no connection has a place, and whether a new one would carry many calls.
func (u *Upstream) reserveKept(p protocol) (_ *Conn, shared bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	now := u.Now()
	for _, c := range u.conns {
		if c.protocol == p && u.takesCalls(c, now) && c.reserve() {
			return c, false
		}
	}
	return nil, p == h2c || p == negotiated && !u.noHTTP2
}

func (u *Upstream) takesCalls(c *Conn, now time.Time) bool {
	return !c.retired && now.Before(c.idleUntil) && (!u.Balanced || now.Sub(c.opened) < maxAge)
}

// connect adds a connection, with a place on it reserved if that is wanted.
func (u *Upstream) connect(ctx context.Context, p protocol, reserved bool) (*Conn, error) {
	c, err := u.dial(ctx, p)
	if err != nil {
		return nil, err
	}
	if reserved && !c.reserve() {
		_ = c.client.Close() // it is of no use
		return nil, errNoCalls
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	c.opened = u.Now()
	c.idleUntil = c.opened.Add(maxIdle)
	u.conns = append(u.conns, c)
	if p == negotiated {
		u.noHTTP2 = !c.multiplexed
	}
	if !u.sweeping {
		u.sweeping = true
		go u.sweep()
	}
	return c, nil
}

// sweep runs for as long as there are connections, so an Upstream needs no closing.
func (u *Upstream) sweep() {
	for left := true; left; {
		time.Sleep(time.Second)
		u.closeSpent()
		u.mu.Lock()
		left = len(u.conns) > 0
		u.sweeping = left
		u.mu.Unlock()
	}
}

// closeSpent closes the connections that take no more calls and carry none.
func (u *Upstream) closeSpent() {
	var spent []*Conn
	u.mu.Lock()
	now := u.Now()
	u.conns = slices.DeleteFunc(u.conns, func(c *Conn) bool {
		done := c.client.Err() != nil || !u.takesCalls(c, now) && c.trying.Load() == 0 && c.client.InFlight() == 0
		if done && c.client.Err() == nil {
			spent = append(spent, c)
		}
		return done
	})
	u.mu.Unlock()
	for _, c := range spent {
		_ = c.client.Close() // nothing is in flight
	}
}

// CloseIdleConnections closes the connections that carry no call, and the others once their
// calls have ended. The next call gets a new one.
func (u *Upstream) CloseIdleConnections() {
	u.mu.Lock()
	for _, c := range u.conns {
		c.retired = true
	}
	u.mu.Unlock()
	u.closeSpent()
}
