package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/sdjwt-operator/sdjwt-operator/controllers"
	"github.com/sdjwt-operator/sdjwt-operator/internal/webhookcert"
)

// webhookCertFlags have the controller keep the verifier's serving certificate, and
// say how guards reach the verifier.
type webhookCertFlags struct {
	service    string
	extraNames []string
	webhook    string
	source     string

	verifierURL, verifierCAFile string
}

func (f *webhookCertFlags) register(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.service, "tls-service", "", "make and renew a certificate for the verifier's Service, given as NAMESPACE/NAME")
	flags.StringSliceVar(&f.extraNames, "tls-extra-names", nil, "more DNS names and addresses for that certificate")
	flags.StringVar(&f.webhook, "tls-webhook", "", "the ValidatingWebhookConfiguration that is to trust that certificate")
	flags.StringVar(&f.source, "tls-secret", "", "a Secret beside that Service whose tls.crt, tls.key and ca.crt are used, so that none is made")
	flags.StringVar(&f.verifierURL, "verifier-url", "", "where guards reach the verifier, for policies' Secrets (default that Service, or else --public-url)")
	flags.StringVar(&f.verifierCAFile, "verifier-ca-file", "", "without --tls-service, the CA for policies' Secrets; it is read again when it changes")
	command.MarkFlagsMutuallyExclusive("tls-service", "verifier-ca-file")
}

// setup tells the controllers' options about the verifier, and adds a keeper if the flags ask for one.
func (f *webhookCertFlags) setup(mgr manager.Manager, options *controllers.Options) error {
	if options.VerifierURL = strings.TrimRight(f.verifierURL, "/"); f.verifierURL != "" {
		if u, err := url.Parse(f.verifierURL); err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" || options.VerifierURL != u.Scheme+"://"+u.Host {
			return errors.New("--verifier-url must be like https://verifier.example:8443, with no path, query or user")
		}
	}
	if f.verifierCAFile != "" {
		options.VerifierCA = func(context.Context) ([]byte, error) { return webhookcert.ReadBundle(f.verifierCAFile) }
		if _, err := webhookcert.ReadBundle(f.verifierCAFile); err != nil {
			return fmt.Errorf("--verifier-ca-file: %w", err)
		}
	}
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
	keeper := &webhookcert.Keeper{
		Elected:    mgr.Elected(),
		Reader:     mgr.GetAPIReader(),
		Writer:     mgr.GetClient(),
		Now:        time.Now,
		Service:    types.NamespacedName{Namespace: namespace, Name: name},
		ExtraNames: f.extraNames,
		Webhook:    f.webhook,
		Source:     f.source,
		Mounted:    func(ctx context.Context) bool { return controllers.HasGuards(ctx, mgr.GetClient()) },
	}
	options.VerifierURL, options.VerifierCA = cmp.Or(options.VerifierURL, "https://"+name+"."+namespace+".svc"), keeper.Bundle
	return mgr.Add(keeper)
}
