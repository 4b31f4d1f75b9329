package sidecarcli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/url"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/podfetch"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/presenter"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/sidecar"
)

const proofSingleUse, proofConnection = "single-use", "connection"

// oneServiceFlags describe the service of --upstream. The credential's list has its own word on each.
var oneServiceFlags = []string{"audience", "audiences", "disclose", "listen", "proof", "keep-authorization", "allow-http"}

type proxy struct {
	process
	shell.HolderFlags
	proof                        string
	allowHTTP, keepAuthorization bool
	allowedOrigins               []string
	reservedPorts                []int
}

func newProxy(env *shell.Env) *cobra.Command {
	p := &proxy{process: process{Env: env}, proof: proofSingleUse}
	c := &cobra.Command{
		Use:   "proxy --credential DIR [--upstream URL --audience NAME --disclose PATH...]",
		Short: "Add a presentation to each request, as a sidecar",
		Long: `Serve HTTP/1.1, HTTP/2 and gRPC on loopback without TLS, and pass each request on with a
presentation: to the service of --upstream, or without that to each of the SDCredential's
services, on its own port. Bodies are streamed, and a renewed credential or an edited list
is picked up. On SIGTERM, requests in flight get 25 seconds to finish.`,
		Example: `  sdjwt proxy --credential /var/run/sdjwt
  sdjwt proxy --credential /var/run/sdjwt --upstream https://payments.shop.svc \
    --audience https://payments.example --disclose team
  curl http://127.0.0.1:8099/refunds`,
		PreRunE: p.checkFlags, ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(c *cobra.Command, _ []string) error { return p.run(c, p.proxy) },
	}
	p.register(c)
	p.Register(c)
	f := c.Flags()
	f.StringVar(&p.dir, "credential", "", "`DIR` where the credential's Secret is mounted")
	f.StringVar(&p.listen, "listen", "127.0.0.1:8099", "`ADDRESS` to serve on; a port alone is on loopback")
	f.BoolVar(&p.allowHTTP, "allow-http", false, "permit a plain HTTP upstream off loopback")
	f.BoolVar(&p.keepAuthorization, "keep-authorization", false, "present in the header SDJWT-Presentation, and pass the caller's Authorization on")
	f.StringArrayVar(&p.allowedOrigins, "allow-origin", nil, "`ORIGIN` of web pages whose requests are served, or * for all; may be repeated")
	f.IntSliceVar(&p.reservedPorts, "reserved-ports", nil, "`LIST` of the pod's own ports, which no entry of the services may take")
	shell.ChoiceFlag(c, &p.proof, "proof", "", []string{proofSingleUse, proofConnection}, "what each presentation is good for")
	_ = c.MarkFlagDirname("credential") // the flag exists
	return c
}

func (p *proxy) checkFlags(c *cobra.Command, args []string) error {
	required := []string{"credential"}
	if c.Flags().Changed("upstream") || slices.ContainsFunc(oneServiceFlags, c.Flags().Changed) {
		required = append(required, "upstream", "audience")
	}
	for _, allowed := range p.allowedOrigins {
		if u, err := url.Parse(allowed); allowed != sidecar.AnyOrigin && (err != nil || u.Host == "" || allowed != u.Scheme+"://"+u.Host) {
			return fmt.Errorf("--allow-origin: %q is no origin; give a scheme and a host with no path, such as https://shop.example, or *", allowed)
		}
	}
	return cmp.Or(shell.Needs(required...)(c, args), p.AddPaths(args))
}

func (p *proxy) proxy(ctx context.Context) error {
	key, err := shell.Load(p.Env, "--key", p.KeyFile, userfile.PrivateKey)
	if err != nil {
		return err
	}
	// Calls that drain may still need a credential.
	fetching, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	mount := podfetch.NewMount(fetching, p.dir, p.Now, p.log)
	choice := holder.Choice{Dir: p.dir, Audience: p.Audience, Audiences: p.Audiences, Key: key, Format: p.Format}
	if p.upstream == "" {
		return p.proxyAll(ctx, mount, choice)
	}
	return p.proxyOne(ctx, mount, choice)
}

// proxyOne serves the service of --upstream.
func (p *proxy) proxyOne(ctx context.Context, mount *podfetch.Mount, choice holder.Choice) error {
	upstream, err := p.newUpstream(relay.NewTransport())
	if err != nil {
		return err
	}
	defer upstream.CloseIdleConnections()
	upstream.Balanced, upstream.KeepHTTP1 = true, p.proof == proofConnection
	transport := &presenter.Transport{
		Audience: p.Audience, Disclose: p.Disclose, Base: upstream, Now: p.Now,
		KeepAuthorization: p.keepAuthorization, ConnectionProof: p.proof == proofConnection,
	}
	if err := transport.CheckURL(upstream.URL, p.allowHTTP); err != nil {
		return p.explain(err)
	}
	if transport.Source, err = mount.Source(choice); err != nil {
		return err
	}

	listener, err := listen("--listen", p.listen, "127.0.0.1") // only a spelled-out address opens the proxy to others
	if err != nil {
		return err
	}
	defer listener.Close()
	if err := transport.Check(atOnce); err != nil {
		return p.explain(err)
	}
	if !listener.Addr().(*net.TCPAddr).IP.IsLoopback() {
		p.log.Warn("not on loopback: whoever reaches this address acts as the workload")
	}
	stopAdmin, err := p.serveAdmin(ctx, p.watch(transport.Source))
	if err != nil {
		return err
	}
	defer stopAdmin()

	// A pod's credential is still on its way. Calls wait for it, and a mistake that it
	// brings to light ends the proxy.
	ctx, fail := context.WithCancel(ctx)
	defer fail()
	mistake := make(chan error, 1)
	go func() {
		if err := transport.Check(ctx); err != nil {
			mistake <- p.explain(err)
			fail()
		}
	}()
	server := p.server(func() string { return upstream.URL.Host })
	server.Handler = (&sidecar.Proxy{Upstream: upstream.URL, Transport: transport, AllowedOrigins: p.allowedOrigins, Log: p.log}).Handler()
	if err := p.serve(ctx, server, upstream.URL, listener); err != nil || len(mistake) == 0 {
		return err
	}
	return <-mistake
}

// proxyAll serves the credential's services. It ends for no fault of theirs or the credential's,
// since an edit can mend those.
func (p *proxy) proxyAll(ctx context.Context, mount *podfetch.Mount, choice holder.Choice) error {
	if _, err := os.Stat(p.dir); err != nil {
		return fmt.Errorf("--credential: %w", err)
	}
	roots, err := p.roots()
	if err != nil {
		return err
	}
	all := &sidecar.Services{
		Mount: mount, Choice: choice, Reserved: p.reservedPorts, AllowedOrigins: p.allowedOrigins, Roots: roots,
		Server: p.server, Now: p.Now, Log: p.log,
	}
	p.metrics.gauge("sdjwt_proxy_services_not_offered", "Entries of the credential's services that the proxy cannot serve.",
		func() float64 { return float64(all.Problems()) })
	choice.ShareSingle = true
	source, err := mount.Source(choice)
	if err != nil {
		return err
	}
	hasCredential := p.watch(source)
	_ = hasCredential() // starts a pod's fetch
	stopAdmin, err := p.serveAdmin(ctx, func() error {
		all.Sync(ctx) // ready means that the ports are open, also for a Secret that has just come
		return hasCredential()
	})
	if err != nil {
		return err
	}
	defer stopAdmin()
	all.Run(ctx)
	return nil
}

// atOnce keeps a source from waiting for a credential.
var atOnce = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// watch adds the credential's metric, and returns a check that there is one.
func (p *proxy) watch(source holder.Source) (hasCredential func() error) {
	p.metrics.gauge("sdjwt_proxy_credential_remaining_seconds", "Time until the credential expires; 0 if there is none.", func() float64 {
		switch held, err := source.Current(atOnce, p.Now()); {
		case err != nil:
			return 0
		case held.ExpiresAt.IsZero():
			return math.Inf(1)
		default:
			return held.ExpiresAt.Sub(p.Now()).Seconds()
		}
	})
	return func() error {
		_, err := source.Current(atOnce, p.Now())
		return err
	}
}

func (p *proxy) explain(err error) error {
	switch {
	case errors.Is(err, presenter.ErrPlainHTTP):
		err = shell.Hint(err, "--allow-http allows it, as inside a mesh that encrypts")
	case errors.Is(err, holder.ErrNoAudiences):
		err = shell.Hint(err, "give every proxy of this credential the same --audiences A,B,C")
	}
	return p.HintAtCommas(err)
}
