// Package sidecarcli has the commands proxy and guard. It links nothing of Kubernetes.
package sidecarcli

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/logqueue"
)

const (
	// drainTime ends within the 30 seconds that a pod gets by default.
	drainTime = 25 * time.Second
	// ballastSize is added to the garbage that may gather between two collections. A sidecar's
	// live heap is so small that it would otherwise collect after every few hundred calls.
	ballastSize = 2 << 20
)

// Commands returns proxy and guard.
func Commands(env *shell.Env) []*cobra.Command { return []*cobra.Command{newProxy(env), newGuard(env)} }

// A process is what both sidecars have: flags, a log, metrics and the admin port.
type process struct {
	*shell.Env
	dir, upstream, listen, adminListen, caFile string

	log     *slog.Logger
	metrics *metrics
	// admin has /healthz and /metrics. A sidecar may add routes before it calls serveAdmin.
	admin *http.ServeMux
}

func (p *process) register(c *cobra.Command) {
	f := c.Flags()
	f.StringVar(&p.upstream, "upstream", "", "`URL` of the service")
	f.StringVar(&p.caFile, "ca-file", "", "`FILE` with the authorities of the service's certificate, which is followed (default the system's)")
	f.StringVar(&p.adminListen, "admin-listen", "", "`ADDRESS` for /healthz, /readyz and /metrics in plain HTTP; a port alone is on all interfaces (default none)")
}

// run calls serve with a context that a signal ends.
func (p *process) run(c *cobra.Command, serve func(context.Context) error) error {
	if p.Getenv("GOGC") == "" {
		defer runtime.KeepAlive(make([]byte, ballastSize)) // never written, so it takes no memory
	}
	lines := logqueue.New(p.Stderr)
	defer lines.Close()
	p.log, p.metrics = slog.New(slog.NewTextHandler(lines, nil)), newMetrics(c.Name())
	p.metrics.MustRegister(lines)
	p.admin = newAdmin(p.metrics)

	ctx, stop := signal.NotifyContext(c.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	return serve(ctx)
}

// server returns the settings for a port that leads to the service which current names.
func (p *process) server(current func() string) relay.Server {
	return relay.Server{Log: p.log, Drain: drainTime, Observe: func(call relay.Call) { p.metrics.observe(current(), call) }}
}

// serve answers for one upstream until ctx ends.
func (p *process) serve(ctx context.Context, server relay.Server, upstream *url.URL, listeners ...net.Listener) error {
	for _, listener := range listeners {
		p.log.Info("listening", "address", listener.Addr().String(), "upstream", upstream.Scheme+"://"+upstream.Host)
	}
	if err := server.Serve(ctx, listeners...); err != nil {
		return shell.Failure{Err: err}
	}
	return nil
}

// roots follows the file of --ca-file. It is nil without that flag.
func (p *process) roots() (func() (*x509.CertPool, error), error) {
	load := func(time.Time) (*x509.CertPool, error) {
		return shell.Load(p.Env, "--ca-file", p.caFile, userfile.Authorities)
	}
	first, err := load(time.Time{})
	if first == nil || err != nil {
		return nil, err
	}
	if file, _ := os.Stat(p.caFile); file == nil || !file.Mode().IsRegular() { // a pipe can be read only once
		return func() (*x509.CertPool, error) { return first, nil }, nil
	}
	follower := mount.Follow(filepath.Dir(p.caFile), filepath.Base(p.caFile), load)
	return func() (*x509.CertPool, error) { return follower.Current(time.Now()) }, nil
}

func (p *process) newUpstream(base *http.Transport) (*relay.Upstream, error) {
	upstream, err := relay.NewUpstream(p.upstream, base)
	if err != nil {
		return nil, fmt.Errorf("--upstream: %w", err)
	}
	upstream.Roots, err = p.roots()
	return upstream, err
}

// listen puts "8099" and ":8099" on defaultHost.
func listen(flag, address, defaultHost string) (net.Listener, error) {
	listener, err := net.Listen("tcp", listenAddress(address, defaultHost))
	if err != nil {
		return nil, shell.Failure{Err: fmt.Errorf("%s: %w", flag, err)}
	}
	return listener, nil
}

func listenAddress(address, defaultHost string) string {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		port = address
	}
	return net.JoinHostPort(cmp.Or(host, defaultHost), port)
}
