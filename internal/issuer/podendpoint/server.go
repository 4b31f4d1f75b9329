package podendpoint

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/go-logr/logr"
	"golang.org/x/net/netutil"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
)

const (
	readTimeout    = 10 * time.Second
	writeTimeout   = readTimeout + workTimeout + 5*time.Second
	idleTimeout    = 10 * time.Second
	drainTimeout   = 5 * time.Second
	maxHeaderBytes = 16 << 10
	// maxConnections bounds memory. Further ones wait in the kernel's queue.
	maxConnections = 4096

	// leaderWait outlasts the Lease of a leader that was killed.
	leaderWait  = 20 * time.Second
	leaderPoll  = 100 * time.Millisecond
	dialTimeout = 2 * time.Second
	relayLife   = 2 * time.Minute
)

// A Server is a manager's runnable. While it leads it serves Handler over TLS. Until then
// it relays each connection, still encrypted, to the replica that does.
type Server struct {
	Listener       net.Listener
	Handler        http.Handler
	GetCertificate func(*tls.ClientHelloInfo) (*tls.Certificate, error)
	// Elected is closed when this process leads.
	Elected <-chan struct{}
	// Leader returns the address of another replica that leads, or "".
	Leader func(context.Context) string
}

// NeedLeaderElection is false, since a Service sends pods to the standby too.
func (s *Server) NeedLeaderElection() bool { return false }

// Start serves until the context ends, and then lets requests finish.
func (s *Server) Start(ctx context.Context) error {
	server := &http.Server{
		Handler: s.Handler, MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
		BaseContext: func(net.Listener) context.Context { return context.WithoutCancel(ctx) },
		// Anyone can fail a handshake, so that is worth no line by default.
		ErrorLog: slog.NewLogLogger(logr.ToSlogHandler(log.FromContext(ctx)), slog.LevelDebug),
	}
	secure := &tls.Config{GetCertificate: s.GetCertificate, MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"}}
	listener := &leaderListener{Listener: netutil.LimitListener(s.Listener, maxConnections), server: s, ctx: ctx, held: make(chan accepted)}
	go listener.sort()

	failed := make(chan error, 1)
	go func() { failed <- server.Serve(tls.NewListener(listener, secure)) }()
	select {
	case err := <-failed:
		if ctx.Err() == nil {
			return err
		}
	case <-ctx.Done():
	}
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
	defer cancel()
	_ = server.Shutdown(drain) // a pod that is cut off asks again
	_ = server.Close()
	return nil
}

// A leaderListener yields the connections that this process is to serve.
type leaderListener struct {
	net.Listener
	server *Server
	ctx    context.Context
	held   chan accepted
}

type accepted struct {
	conn net.Conn
	err  error
}

func (l *leaderListener) Accept() (net.Conn, error) {
	select {
	case next := <-l.held:
		return next.conn, next.err
	case <-l.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (l *leaderListener) sort() {
	for {
		conn, err := l.Listener.Accept()
		if err == nil {
			go l.place(conn)
		} else if !l.yield(accepted{err: err}) || errors.Is(err, net.ErrClosed) {
			return
		}
	}
}

func (l *leaderListener) yield(next accepted) bool {
	select {
	case l.held <- next:
		return true
	case <-l.ctx.Done():
		return false
	}
}

// place holds a connection until some replica leads, so that a change of leader is only a delay.
func (l *leaderListener) place(conn net.Conn) {
	ctx, cancel := context.WithTimeout(l.ctx, leaderWait)
	defer cancel()
	for ctx.Err() == nil {
		select {
		case <-l.server.Elected:
			if l.yield(accepted{conn: conn}) {
				return
			}
		default:
			if leader := l.server.dialLeader(ctx); leader != nil {
				relay(conn, leader)
				return
			}
			_ = backoff.Sleep(ctx, leaderPoll) // the loop ends with ctx
		}
	}
	conn.Close()
}

// dialLeader returns nil if no leader answers.
func (s *Server) dialLeader(ctx context.Context) net.Conn {
	address := s.Leader(ctx)
	if address == "" {
		return nil
	}
	conn, _ := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, "tcp", address) // its successor is tried next
	return conn
}

// relay copies both ways until either side ends.
func relay(a, b net.Conn) {
	var copying sync.WaitGroup
	for _, pair := range [][2]net.Conn{{a, b}, {b, a}} {
		copying.Go(func() {
			defer pair[0].Close()
			_ = pair[1].SetDeadline(time.Now().Add(relayLife)) // if that fails, so does the copy
			_, _ = io.Copy(pair[0], pair[1])                   // both ends see that it broke off
		})
	}
	copying.Wait()
}
