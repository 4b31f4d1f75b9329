package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/sidecar"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

type proxy struct {
	*Env
	shell.HolderFlags
	dir, upstream, listen, caFile string
	allowHTTP                     bool
}

func newProxy(env *Env) *cobra.Command {
	p := &proxy{Env: env}
	c := &cobra.Command{
		Use:   "proxy --credential DIR --upstream URL --audience NAME --disclose PATH...",
		Short: "Add a fresh presentation to each request, as a sidecar",
		Long: `Serve HTTP/1.1, HTTP/2 and gRPC on loopback without TLS, and pass each request on to one
service with a fresh presentation in its Authorization header. Bodies are streamed, and a
renewed credential is picked up. On SIGTERM, requests in flight get 25 seconds to finish.`,
		Example: `  sdjwt proxy --credential /var/run/sdjwt --upstream https://payments.shop.svc \
    --audience https://payments.example --disclose team
  curl http://127.0.0.1:8099/refunds`,
		PreRunE: shell.Needs("credential", "upstream", "audience"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(c *cobra.Command, args []string) error { return p.run(c.Context(), args) },
	}
	p.Register(c)
	f := c.Flags()
	f.StringVar(&p.dir, "credential", "", "`DIR` where the credential's Secret is mounted")
	f.StringVar(&p.upstream, "upstream", "", "`URL` of the service")
	f.StringVar(&p.listen, "listen", "127.0.0.1:8099", "`ADDRESS` to serve on; a port alone is on loopback")
	f.StringVar(&p.caFile, "ca-file", "", "`FILE` with the authorities of the service's certificate (default the system's)")
	f.BoolVar(&p.allowHTTP, "allow-http", false, "permit a plain HTTP upstream off loopback")
	_ = c.MarkFlagDirname("credential") // the flag exists
	return c
}

func (p *proxy) run(ctx context.Context, args []string) error {
	if err := p.AddPaths(args); err != nil {
		return err
	}
	base, err := newTransport(p.Env, p.caFile)
	if err != nil {
		return err
	}
	upstream, err := relay.NewUpstream(p.upstream, base)
	if err != nil {
		return fmt.Errorf("--upstream: %w", err)
	}
	log := slog.New(slog.NewTextHandler(p.Stderr, nil))
	transport, err := p.presentingTransport(upstream, log)
	if err != nil {
		return err
	}
	defer transport.CloseIdleConnections()

	listener, err := listen(p.listen, "127.0.0.1") // only a spelled-out address opens the proxy to others
	if err != nil {
		return err
	}
	if !listener.Addr().(*net.TCPAddr).IP.IsLoopback() {
		log.Warn("not on loopback: whoever reaches this address acts as the workload")
	}
	proxy := &sidecar.Proxy{Upstream: upstream.URL, Transport: transport, Log: log}
	return serve(ctx, relay.Server{Handler: proxy.Handler(), Log: log, Drain: drainTime}, listener, upstream.URL)
}

func (p *proxy) presentingTransport(upstream *relay.Upstream, log *slog.Logger) (*workload.Transport, error) {
	key, err := shell.Load(p.Env, "--key", p.KeyFile, userfile.PrivateKey)
	if err != nil {
		return nil, err
	}
	transport, err := workload.NewTransport(workload.Options{
		Dir: p.dir, URL: upstream.URL.String(), Audience: p.Audience, Audiences: p.Audiences, Disclose: p.Disclose,
		AllowHTTP: p.allowHTTP, Key: key, Format: p.Format, Base: upstream, Now: p.Now, Log: log,
	})
	switch {
	case errors.Is(err, workload.ErrPlainHTTP):
		err = shell.Hint(err, "--allow-http allows it, as inside a mesh that encrypts")
	case errors.Is(err, workload.ErrNoAudiences):
		err = shell.Hint(err, "give every proxy of this credential the same --audiences A,B,C")
	}
	return transport, p.HintAtCommas(err)
}
