package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/sdjwt-operator/sdjwt-operator/controllers"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
)

type controllerFlags struct {
	commonFlags
	certificates   webhookCertFlags
	issuance       issuanceFlags
	injection      injectionFlags
	leaseNamespace string
	reissueRate    float64
	namespaceCap   int
	keyStores      string
}

func controllerCommand() *cobra.Command {
	var f controllerFlags
	command := &cobra.Command{
		Use:   "controller",
		Short: "Keep keys, credentials and status lists signed",
		Args:  cobra.NoArgs,
		RunE:  func(command *cobra.Command, _ []string) error { return f.run(command.Context()) },
	}
	f.register(command)
	f.certificates.register(command)
	f.issuance.register(command)
	f.injection.register(command)
	flags := command.Flags()
	flags.StringVar(&f.leaseNamespace, "leader-election-namespace", "", "where the Lease of --leader-elect is (default the pod's namespace)")
	flags.Float64Var(&f.reissueRate, "reissue-rate", controllers.DefaultReissueRate, "credentials a second that move to a rotated key")
	flags.IntVar(&f.namespaceCap, "max-tokens-per-namespace", controllers.DefaultNamespaceCap, "the most unexpired tokens with a status entry in one namespace")
	flags.StringVar(&f.keyStores, "key-stores", "", "a YAML file that lists the key stores which IssuerKeys may name")
	return command
}

func (f *controllerFlags) run(ctx context.Context) error {
	if !(f.reissueRate > 0 && f.reissueRate <= 1e6) || f.namespaceCap <= 0 {
		return errors.New("--reissue-rate must be above 0 and a million at most, and --max-tokens-per-namespace above 0")
	}
	stores, err := f.readKeyStores()
	if err != nil {
		return err
	}
	cluster, err := f.start()
	if err != nil {
		return err
	}
	options, err := controllers.ManagerOptions(f.namespaces)
	if err != nil {
		return err
	}
	options.Metrics.BindAddress, options.HealthProbeBindAddress = f.metricsAddress, f.probeAddress
	options.LeaderElection, options.LeaderElectionNamespace = f.leaderElect, f.leaseNamespace
	options.LeaderElectionID, options.LeaderElectionReleaseOnCancel = "sdjwt-operator-controller", true
	issuance, err := f.issuance.start(cluster, &options, f.install())
	if err != nil {
		return err
	}
	if issuance != nil {
		issuance.MountDelay = f.certificates.mountDelay
	}
	mgr, err := manager.New(cluster, options)
	if err != nil {
		return err
	}
	settings := controllers.Options{
		PublicURL: f.publicURL, Namespaces: f.namespaces, ReissueRate: f.reissueRate, NamespaceCap: f.namespaceCap,
		Install: f.install(), KeyStores: keystore.Options{Stores: stores}, Issuance: issuance, Now: time.Now, Metrics: metrics.Registry,
	}
	if err := f.certificates.setup(mgr, &settings); err != nil {
		return err
	}
	if err := f.injection.setup(mgr, issuance); err != nil {
		return err
	}
	err = controllers.Setup(ctx, mgr, settings)
	err = errors.Join(err, mgr.AddHealthzCheck("ping", healthz.Ping), mgr.AddReadyzCheck("ping", healthz.Ping))
	if err != nil {
		return err
	}
	return mgr.Start(ctx)
}

func (f *controllerFlags) readKeyStores() (stores keystore.Stores, err error) {
	if f.keyStores == "" {
		return stores, nil
	}
	if stores, err = keystore.Load(f.keyStores); err != nil {
		err = fmt.Errorf("--key-stores: %w", err)
	}
	return stores, err
}

// install names this install by the namespace of its Lease, which its replicas share
// and another install cannot.
func (f *controllerFlags) install() string {
	if f.leaseNamespace != "" {
		return f.leaseNamespace
	}
	namespace, _ := os.ReadFile("/var/run/secrets/kubernetes.io/serviceaccount/namespace") // absent outside a pod
	return strings.TrimSpace(string(namespace))
}
