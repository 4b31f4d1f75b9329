package sidecarcli

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
)

func newAdmin(m *metrics) *http.ServeMux {
	routes := http.NewServeMux()
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	// A compressor takes more memory than all the metrics.
	routes.Handle("GET /metrics", promhttp.HandlerFor(m, promhttp.HandlerOpts{DisableCompression: true, MaxRequestsInFlight: 4}))
	return routes
}

// serveAdmin opens the admin port, if there is one. It answers until stop is called, so also
// while calls drain. The sidecar is ready while ctx lasts and ready returns nil.
func (p *process) serveAdmin(ctx context.Context, ready func() error) (stop func(), _ error) {
	if p.adminListen == "" {
		return func() {}, nil
	}
	listener, err := listen("--admin-listen", p.adminListen, "")
	if err != nil {
		return nil, err
	}
	p.admin.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		err := errors.New("it is stopping")
		if ctx.Err() == nil {
			err = ready()
		}
		if err != nil {
			http.Error(w, "not ready: "+err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	go func() {
		server := relay.Server{Handler: p.admin, MaxHeaderBytes: defaultMaxHeaderBytes, Log: p.log, Drain: drainTime}
		if err := server.Serve(serving, listener); err != nil {
			p.log.Error("the admin port has failed", "error", err)
		}
	}()
	return stop, nil
}
