package cli

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/guard"
)

type guardCommand struct {
	*Env
	dir, upstream, listen, tlsDir, caFile string
	open                                  []string
}

func newGuard(env *Env) *cobra.Command {
	g := &guardCommand{Env: env}
	c := &cobra.Command{
		Use:   "guard --policy DIR --upstream URL",
		Short: "Let only the calls that a policy allows reach a service, as a sidecar",
		Long: `Ask the verifier about each request, and pass those that it allows on to one service,
with the policy's mapped headers and without the presentation. Changes to the
policy's Secret are picked up. On SIGTERM, requests in flight get 25 seconds to finish.`,
		Example: `  sdjwt guard --policy /var/run/sdjwt-policy --upstream http://127.0.0.1:8080 \
    --listen 8443 --tls-dir /var/run/tls --open /healthz`,
		Args: cobra.NoArgs, PreRunE: shell.Needs("policy", "upstream"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(c *cobra.Command, _ []string) error { return g.run(c.Context()) },
	}
	f := c.Flags()
	f.StringVar(&g.dir, "policy", "", "`DIR` where the policy's Secret is mounted")
	f.StringVar(&g.upstream, "upstream", "", "`URL` of the service")
	f.StringVar(&g.listen, "listen", ":8100", "`ADDRESS` to serve on; a port alone is on all interfaces")
	f.StringVar(&g.tlsDir, "tls-dir", "", "`DIR` with tls.crt and tls.key, to serve HTTPS (default plain HTTP)")
	f.StringArrayVar(&g.open, "open", nil, "`PATH` that needs no presentation, and all below it if it ends in /; may be repeated")
	f.StringVar(&g.caFile, "ca-file", "", "`FILE` with the authorities of the service's certificate (default the system's)")
	_, _ = c.MarkFlagDirname("policy"), c.MarkFlagDirname("tls-dir") // the flags exist
	return c
}

func (g *guardCommand) run(ctx context.Context) error {
	base, err := newTransport(g.Env, g.caFile)
	if err != nil {
		return err
	}
	base.Proxy = nil // the service is beside the guard
	upstream, err := relay.NewUpstream(g.upstream, base)
	if err != nil {
		return fmt.Errorf("--upstream: %w", err)
	}
	defer upstream.CloseIdleConnections()
	log := slog.New(slog.NewTextHandler(g.Stderr, nil))
	checker, err := guard.New(guard.Options{Dir: g.dir, Open: g.open, Log: log})
	if err != nil {
		return err
	}
	server := relay.Server{Handler: checker.Proxy(upstream), Log: log, Drain: drainTime}
	if g.tlsDir != "" {
		if server.TLS, err = mount.ServingTLS(g.tlsDir, log); err != nil {
			return fmt.Errorf("--tls-dir: %w", err)
		}
	}
	listener, err := listen(g.listen, "")
	if err != nil {
		return err
	}
	return serve(ctx, server, listener, upstream.URL)
}
