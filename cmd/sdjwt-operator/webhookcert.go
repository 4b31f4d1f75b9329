package main

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/sdjwt-operator/sdjwt-operator/internal/webhookcert"
)

// webhookCertFlags have the controller keep the verifier's serving certificate.
type webhookCertFlags struct {
	service    string
	extraNames []string
	webhook    string
	source     string
}

func (f *webhookCertFlags) register(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.service, "tls-service", "", "make and renew a certificate for the verifier's Service, given as NAMESPACE/NAME")
	flags.StringSliceVar(&f.extraNames, "tls-extra-names", nil, "more DNS names and addresses for that certificate")
	flags.StringVar(&f.webhook, "tls-webhook", "", "the ValidatingWebhookConfiguration that is to trust that certificate")
	flags.StringVar(&f.source, "tls-secret", "", "a Secret beside that Service whose tls.crt, tls.key and ca.crt are used, so that none is made")
}

// setup does nothing when the flags are unset.
func (f *webhookCertFlags) setup(mgr manager.Manager) error {
	if f.service == "" && f.webhook == "" && f.source == "" && len(f.extraNames) == 0 {
		return nil
	}
	namespace, name, _ := strings.Cut(f.service, "/")
	if len(validation.IsDNS1123Label(namespace))+len(validation.IsDNS1123Label(name)) > 0 {
		return errors.New("--tls-service must be NAMESPACE/NAME, like sdjwt-system/sdjwt-operator-verifier")
	}
	if f.source == name+"-tls" || f.source == name+"-ca" {
		return fmt.Errorf("--tls-secret: the controller itself writes a Secret named %s; give yours another name", f.source)
	}
	for _, extra := range f.extraNames {
		if net.ParseIP(extra) == nil && len(validation.IsDNS1123Subdomain(extra)) > 0 {
			return fmt.Errorf("--tls-extra-names: %q is neither a DNS name in lower case nor an IP address", extra)
		}
	}
	return mgr.Add(&webhookcert.Keeper{
		Elected:    mgr.Elected(),
		Reader:     mgr.GetAPIReader(),
		Writer:     mgr.GetClient(),
		Now:        time.Now,
		Service:    types.NamespacedName{Namespace: namespace, Name: name},
		ExtraNames: f.extraNames,
		Webhook:    f.webhook,
		Source:     f.source,
	})
}
