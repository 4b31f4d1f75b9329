package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/internal/logqueue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
)

type verifierFlags struct {
	commonFlags
	httpsAddress, httpAddress string
	privateRanges             []string
	options                   verifier.Options
}

func verifierCommand() *cobra.Command {
	var f verifierFlags
	command := &cobra.Command{
		Use:   "verifier",
		Short: "Judge presentations for services, ingress, admission and the API server",
		Args:  cobra.NoArgs,
		RunE:  func(command *cobra.Command, _ []string) error { return f.run(command.Context()) },
	}
	f.register(command)
	flags := command.Flags()
	flags.StringVar(&f.httpsAddress, "https-listen", "", "address to serve HTTPS on, such as :8443")
	flags.StringVar(&f.options.TLSDir, "tls-dir", "", "folder of tls.crt and tls.key, which are read again when they change")
	flags.StringVar(&f.httpAddress, "http-listen", "", "address to serve plain HTTP on, such as 127.0.0.1:8080")
	flags.StringVar(&f.options.ReplayStore, "replay-store", verifier.MemoryStore, "memory, or a redis://, redis+sentinel:// or redis+cluster:// URL, with rediss for TLS; its password may be in SDJWT_REDIS_PASSWORD")
	flags.IntVar(&f.options.ReplayCapacity, "replay-capacity", replay.DefaultCapacity, "how many key bindings the memory store holds")
	flags.StringSliceVar(&f.privateRanges, "allow-private-addresses", nil, "private ranges in which outside issuers may be, such as 10.20.0.0/16")
	flags.IntVar(&f.options.MaxInFlight, "max-in-flight", verifier.DefaultMaxInFlight, "how many requests are judged at once; more get 503")
	command.MarkFlagsOneRequired("https-listen", "http-listen")
	command.MarkFlagsRequiredTogether("https-listen", "tls-dir")
	return command
}

func (f *verifierFlags) run(ctx context.Context) error {
	o := &f.options
	if o.ReplayCapacity < 1 || o.MaxInFlight < 1 {
		return errors.New("--replay-capacity and --max-in-flight must be 1 at least")
	}
	for _, text := range f.privateRanges {
		prefix, err := netip.ParsePrefix(strings.TrimSpace(text))
		if err != nil {
			return fmt.Errorf("--allow-private-addresses: %q is not a range; write it like 10.20.0.0/16 or 10.20.0.7/32", text)
		}
		o.AllowPrivate = append(o.AllowPrivate, prefix)
	}
	// The cache logs too, and would stop following the cluster if it had to wait for that.
	queue := logqueue.New(os.Stderr)
	defer queue.Close()
	f.logging.DestWriter = queue
	cluster, err := f.start()
	if err != nil {
		return err
	}
	if err := f.listen(); err != nil {
		return err
	}
	o.Namespaces, o.Log = f.namespaces, queue
	o.RedisPassword = strings.TrimRight(os.Getenv("SDJWT_REDIS_PASSWORD"), "\r\n") // Secrets made from files end in one
	o.SentinelPassword = strings.TrimRight(os.Getenv("SDJWT_REDIS_SENTINEL_PASSWORD"), "\r\n")
	return verifier.Run(ctx, cluster, *o)
}

func (f *verifierFlags) listen() (err error) {
	for _, port := range []struct {
		flag, address string
		listener      *net.Listener
	}{
		{"https-listen", f.httpsAddress, &f.options.HTTPS},
		{"http-listen", f.httpAddress, &f.options.HTTP},
		{"health-probe-bind-address", f.probeAddress, &f.options.Probes},
		{"metrics-bind-address", f.metricsAddress, &f.options.Metrics},
	} {
		if port.address == "" || port.address == "0" {
			continue
		}
		if *port.listener, err = net.Listen("tcp", port.address); err != nil {
			return fmt.Errorf("--%s: %w", port.flag, err)
		}
		log.Log.Info("listening", "flag", port.flag, "address", (*port.listener).Addr().String())
	}
	return nil
}
