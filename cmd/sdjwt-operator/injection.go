package main

import (
	"errors"
	"fmt"
	"net"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/sdjwt-operator/sdjwt-operator/controllers"
	"github.com/sdjwt-operator/sdjwt-operator/internal/inject"
)

// injectionFlags have the controller serve the webhook that adds sidecars to pods.
type injectionFlags struct {
	listen, service string
	settings        inject.Settings
}

func (f *injectionFlags) register(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.listen, "injection-listen", "", "address of the webhook that adds sidecars to pods, such as :9443 (default none)")
	flags.StringVar(&f.service, "injection-service", "sdjwt-system/sdjwt-operator-injection", "its Service as NAMESPACE/NAME; the MutatingWebhookConfiguration has that name too")
	f.settings.AddFlags(flags, "sidecar-")
}

// setup adds the webhook if the flags ask for it. issuance is nil if pods cannot fetch credentials.
func (f *injectionFlags) setup(mgr manager.Manager, issuance *controllers.IssuanceOptions) error {
	if f.listen == "" || f.listen == "0" {
		return nil
	}
	if issuance != nil {
		f.settings.IssuanceURL = issuance.URL.String()
	}
	if err := f.settings.Validate(); err != nil {
		return fmt.Errorf("--injection-listen: %w; see the flags that start with --sidecar", err)
	}
	service, ok := parseName(f.service)
	if !ok {
		return errors.New("--injection-service must be NAMESPACE/NAME, like sdjwt-system/sdjwt-operator-injection")
	}
	listener, err := net.Listen("tcp", f.listen)
	if err != nil {
		return fmt.Errorf("--injection-listen: %w", err)
	}
	log.Log.Info("listening", "flag", "injection-listen", "address", listener.Addr().String())
	return inject.Serve(mgr, f.settings, listener, service)
}
