package verifier

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/go-logr/logr"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	headerTimeout = 5 * time.Second
	readTimeout   = 10 * time.Second
	writeTimeout  = 25 * time.Second
	// idleTimeout outlasts that of proxies and the API server, so that they close first.
	idleTimeout    = 2 * time.Minute
	drainTimeout   = 20 * time.Second
	maxHeaderBytes = sdjwt.MaxTokenSize + 32<<10
)

// A task runs until its context ends.
type task = func(context.Context) error

func (o *Options) servers(endpoints, probes http.Handler, registry prometheus.Gatherer) (tasks []task, _ error) {
	add := func(listener net.Listener, secure *tls.Config, handler http.Handler) {
		if listener != nil {
			tasks = append(tasks, func(ctx context.Context) error {
				return serve(ctx, &headerListener{Listener: listener}, secure, handler)
			})
		}
	}
	if o.HTTPS != nil {
		secure, err := mount.ServingTLS(o.TLSDir, slog.New(logr.ToSlogHandler(log.Log)))
		if err != nil {
			return nil, fmt.Errorf("--tls-dir: %w", err)
		}
		// Without HTTP/2 a connection carries one request at a time, which the limits rely on.
		secure.NextProtos = []string{"http/1.1"}
		add(o.HTTPS, secure, endpoints)
	}
	metrics := http.NewServeMux()
	metrics.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	add(o.HTTP, nil, endpoints)
	add(o.Probes, nil, probes)
	add(o.Metrics, nil, metrics)
	return tasks, nil
}

// serve speaks TLS if secure is set.
func serve(ctx context.Context, plain *headerListener, secure *tls.Config, handler http.Handler) error {
	listener := net.Listener(plain)
	if secure != nil {
		listener = tls.NewListener(plain, secure)
	}
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: headerTimeout, ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
		MaxHeaderBytes: maxHeaderBytes, ConnState: noteState,
		ErrorLog: slog.NewLogLogger(logr.ToSlogHandler(log.FromContext(ctx)), slog.LevelInfo),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
	defer cancel()
	if server.Shutdown(drain) != nil {
		return server.Close()
	}
	return nil
}

// probes stay healthy and ready while the API server or Redis is down: every replica
// would fail at once, and a 503 with a reason says more than no endpoint.
func probes(ready func() bool) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !ready() {
			http.Error(w, "the policies and keys have not been read yet", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	return mux
}
