package main

import (
	"flag"
	"fmt"
	"net/url"
	"strings"

	"github.com/spf13/cobra"
	"k8s.io/client-go/rest"
	"k8s.io/klog/v2"
	"sigs.k8s.io/controller-runtime/pkg/client/config"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/log/zap"
)

// commonFlags are those that both processes take.
type commonFlags struct {
	leaderElect    bool
	metricsAddress string
	probeAddress   string
	namespaces     []string
	publicURL      string
	logging        zap.Options
}

func (f *commonFlags) register(command *cobra.Command) {
	flags := command.Flags()
	flags.BoolVar(&f.leaderElect, "leader-elect", false, "let one controller work at a time; every verifier serves")
	flags.StringVar(&f.metricsAddress, "metrics-bind-address", "0", "address for /metrics, or 0 for none")
	flags.StringVar(&f.probeAddress, "health-probe-bind-address", ":8081", "address for /healthz and /readyz, or 0 for none")
	flags.StringSliceVar(&f.namespaces, "namespaces", nil, "the only namespaces to watch (default all)")
	flags.StringVar(&f.publicURL, "public-url", "https://sdjwt-operator-verifier.sdjwt-system.svc", "where others reach the verifier")

	standard := flag.NewFlagSet("", flag.ContinueOnError)
	config.RegisterFlags(standard)
	f.logging.BindFlags(standard)
	flags.AddGoFlagSet(standard)
}

// start checks the flags, sets up logging and returns the way to the API server.
func (f *commonFlags) start() (*rest.Config, error) {
	f.publicURL = strings.TrimRight(f.publicURL, "/")
	u, err := url.Parse(f.publicURL)
	if err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" || u.User != nil || strings.ContainsAny(f.publicURL, "?#") {
		return nil, fmt.Errorf("--public-url must be like https://sdjwt.example.com, with no query or user")
	}
	logger := zap.New(zap.UseFlagOptions(&f.logging))
	log.SetLogger(logger)
	klog.SetLogger(logger)

	cluster, err := config.GetConfig()
	if err != nil {
		return nil, fmt.Errorf("no cluster to talk to; give --kubeconfig: %w", err)
	}
	return cluster, nil
}
