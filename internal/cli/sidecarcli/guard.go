package sidecarcli

import (
	"context"
	"errors"
	"sync"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/guard"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/local"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
)

// defaultMaxHeaderBytes is twice what nginx takes by default.
const defaultMaxHeaderBytes = 64 << 10

type guardCommand struct {
	process
	tlsDir            string
	open, probes      []string
	podIPs            []string
	keepAuthorization bool
	maxHeaderBytes    int
}

func newGuard(env *shell.Env) *cobra.Command {
	g := &guardCommand{process: process{Env: env}}
	c := &cobra.Command{
		Use:   "guard --policy DIR --upstream URL",
		Short: "Let only the calls that a policy allows reach a service, as a sidecar",
		Long: `Pass the calls that a policy allows on to one service, with the policy's mapped
headers and without the presentation. Changes to the policy's Secret are picked up.
On SIGTERM, requests in flight get 25 seconds to finish.`,
		Example: `  sdjwt guard --policy /var/run/sdjwt-policy --upstream http://127.0.0.1:8080 \
    --listen 8443 --tls-dir /var/run/tls --open /healthz`,
		Args: cobra.NoArgs, PreRunE: shell.Needs("policy", "upstream"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(c *cobra.Command, _ []string) error { return g.run(c, g.guard) },
	}
	g.register(c)
	f := c.Flags()
	f.StringVar(&g.dir, "policy", "", "`DIR` where the policy's Secret is mounted")
	f.StringVar(&g.listen, "listen", ":8100", "`ADDRESS` to serve on; a port alone is on all interfaces")
	f.StringVar(&g.tlsDir, "tls-dir", "", "`DIR` with tls.crt and tls.key, to serve only HTTPS (default the policy's certificate, if it has one, beside plain HTTP)")
	f.StringSliceVar(&g.podIPs, "pod-ips", nil, "serve the port of --listen on these `ADDRESSES` alone, and leave loopback to the service")
	f.StringArrayVar(&g.probes, "probe", nil, "`JSON` of a probe that the admin port makes for the kubelet, as injection writes it; may be repeated")
	f.StringArrayVar(&g.open, "open", nil, "`PATH` that needs no presentation, and all below it if it ends in /; may be repeated")
	f.BoolVar(&g.keepAuthorization, "keep-authorization", false, "pass Authorization on whenever it did not carry the presentation")
	f.IntVar(&g.maxHeaderBytes, "max-header-bytes", defaultMaxHeaderBytes, "the most `BYTES` that a request's line and headers may take")
	_, _ = c.MarkFlagDirname("policy"), c.MarkFlagDirname("tls-dir") // the flags exist
	return c
}

func (g *guardCommand) guard(ctx context.Context) error {
	if g.maxHeaderBytes < 4<<10 || g.maxHeaderBytes > 16<<20 {
		return errors.New("--max-header-bytes must be from 4096 to 16777216")
	}
	base := relay.NewTransport()
	base.Proxy = nil // the service is beside the guard
	upstream, err := g.newUpstream(base)
	if err != nil {
		return err
	}
	defer upstream.CloseIdleConnections()
	verdicts := verdict.NewRecorder(g.metrics, g.log)
	defer verdicts.Flush()
	judge := local.New(local.Options{Verdicts: verdicts, Log: g.log, Now: g.Now})
	g.metrics.MustRegister(judge)
	checker, err := guard.New(guard.Options{
		Dir: g.dir, Open: g.open, KeepAuthorization: g.keepAuthorization, HasCertificate: g.policyHasCertificate, Judge: judge, Log: g.log,
	})
	if err != nil {
		return err
	}
	server := g.server(func() string { return upstream.URL.Host })
	server.Handler, server.Public, server.MaxHeaderBytes = checker.Proxy(upstream), true, g.maxHeaderBytes
	server.AlsoPlain, server.ConnContext = g.tlsDir == "", checker.ConnContext
	if server.TLS, err = g.servingTLS(); err != nil {
		return err
	}
	if err := g.addProbes(upstream.URL); err != nil {
		return err
	}
	listeners, err := g.openPort()
	if err != nil {
		return err
	}
	defer closeAll(listeners)
	// The bundle is followed while calls drain, too.
	following, stopFollowing := context.WithCancel(context.WithoutCancel(ctx))
	var follower sync.WaitGroup
	follower.Go(func() { judge.Follow(following, checker.OpenBundle) })
	defer follower.Wait()
	defer stopFollowing()
	// The admin port opens last, so a guard that cannot have its port is never ready.
	stopAdmin, err := g.serveAdmin(ctx, judge.Ready)
	if err != nil {
		return err
	}
	defer stopAdmin()
	return g.serve(ctx, server, upstream.URL, listeners...)
}
