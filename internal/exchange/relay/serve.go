package relay

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// http2 keeps the calls of one connection from holding each other up. With Go's defaults, one
// body that the service does not read fills the connection's whole window, and the 251st
// stream of a gRPC channel waits for another to end.
var http2 = &http.HTTP2Config{MaxConcurrentStreams: 4096, MaxReceiveBufferPerStream: 128 << 10, MaxReceiveBufferPerConnection: 4<<20 - 1}

// A Server answers HTTP/1.1 and HTTP/2 on one port.
type Server struct {
	Handler http.Handler
	// TLS is nil for plain HTTP.
	TLS *tls.Config
	Log *slog.Logger
	// Drain is how long requests in flight may take once Serve is told to stop.
	Drain time.Duration
}

// Serve answers on listener until ctx ends, and then drains.
func (s Server) Serve(ctx context.Context, listener net.Listener) error {
	// Only the headers have a deadline, since a body may stream for any time.
	server := &http.Server{
		Handler: s.Handler, TLSConfig: s.TLS, Protocols: new(http.Protocols), HTTP2: http2,
		ReadHeaderTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
		ErrorLog: slog.NewLogLogger(s.Log.Handler(), slog.LevelWarn),
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	failed := make(chan error, 1)
	go func() {
		if s.TLS != nil {
			failed <- server.ServeTLS(listener, "", "")
		} else {
			failed <- server.Serve(listener)
		}
	}()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.Drain)
	defer cancel()
	if err := server.Shutdown(drain); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	s.Log.Warn("cutting off the requests that are still running", "after", s.Drain)
	return server.Close()
}
