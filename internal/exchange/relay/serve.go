package relay

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
)

const (
	// streamWindow is how much of a body is buffered in HTTP/2 while the service does not read it.
	streamWindow = 128 << 10
	// connectionWindow is that of all streams together. With Go's defaults, one such body
	// would hold up every other call on its connection.
	connectionWindow = 256 * streamWindow
	// maxFrame is the least that HTTP/2 allows. A frame's memory is set aside before it has come.
	maxFrame = 16 << 10
	// headTimeout covers TLS and a request's headers. A body may stream for any time.
	headTimeout = 30 * time.Second
	// keepAlive is how long a public server promises to keep an idle connection.
	keepAlive = 5 * time.Second
)

// A Server answers HTTP/1.1 and HTTP/2 on one port.
type Server struct {
	Handler http.Handler
	// TLS is nil for plain HTTP.
	TLS *tls.Config
	// AlsoPlain takes plain HTTP beside TLS. The handler tells them apart by the request's TLS.
	AlsoPlain bool
	// Public says that callers come over a network, where a call can cross the close of an idle
	// connection. The server then announces Keep-Alive, and keeps to that when it stops.
	Public bool
	// MaxHeaderBytes bounds a request's line and headers; [http.DefaultMaxHeaderBytes] if zero.
	MaxHeaderBytes int
	Log            *slog.Logger
	// ConnContext, if set, is that of [http.Server].
	ConnContext func(context.Context, net.Conn) context.Context
	// Observe, if set, is told of each call when it ends.
	Observe func(Call)
	// Drain is how long requests in flight may take once Serve is told to stop.
	Drain time.Duration
}

type running struct {
	Server
	conns    *connections
	draining atomic.Bool
}

type connKey struct{}

// Serve answers on the listeners until ctx ends, and then drains. It closes them.
func (s Server) Serve(ctx context.Context, listeners ...net.Listener) error {
	s.MaxHeaderBytes = cmp.Or(s.MaxHeaderBytes, http.DefaultMaxHeaderBytes)
	r := &running{Server: s, conns: newConnections(s.MaxHeaderBytes)}
	server := &http.Server{
		Handler: r, Protocols: new(http.Protocols),
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams: 4096, MaxReceiveBufferPerStream: streamWindow, MaxReceiveBufferPerConnection: connectionWindow,
			MaxReadFrameSize: maxFrame, WriteByteTimeout: maxSilence,
		},
		MaxHeaderBytes: s.MaxHeaderBytes, ReadHeaderTimeout: headTimeout, IdleTimeout: 2 * time.Minute,
		ConnState: func(c net.Conn, state http.ConnState) { r.conns.moved(acceptedOf(c), state) },
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			if s.ConnContext != nil {
				ctx = s.ConnContext(ctx, c)
			}
			return context.WithValue(ctx, connKey{}, acceptedOf(c))
		},
		ErrorLog: log.New(serverLog{s.Log}, "", 0),
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	listener := r.listen(listeners)
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}

	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.Drain)
	defer cancel()
	r.draining.Store(true)
	listener.stopAccepting()
	// Shutdown closes idle connections at once. So first each is told to close with its next
	// answer, or is left idle until its caller has given it up.
	for s.Public && !r.conns.settled() && drain.Err() == nil {
		_ = backoff.Sleep(drain, 20*time.Millisecond) // the loop looks at the context
	}
	if err := server.Shutdown(drain); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	s.Log.Warn("cutting off the requests that are still running", "after", s.Drain)
	return server.Close()
}

// serverLog leaves out connections that end before TLS has begun, as each TCP probe does.
type serverLog struct{ log *slog.Logger }

func (l serverLog) Write(p []byte) (int, error) {
	line := strings.TrimSpace(string(p))
	hungUp := strings.HasSuffix(line, ": EOF") || strings.HasSuffix(line, "reset by peer") || strings.HasSuffix(line, net.ErrClosed.Error())
	if !hungUp || !strings.Contains(line, "TLS handshake error") {
		l.log.Warn(line)
	}
	return len(p), nil
}
