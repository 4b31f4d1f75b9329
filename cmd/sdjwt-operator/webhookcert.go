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
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/webhookcert"
)

// webhookCertFlags have the controller keep the verifier's serving certificate and the
// services' CA, and say how guards reach the verifier.
type webhookCertFlags struct {
	service    string
	extraNames []string
	webhook    string
	source     string

	verifierURL, verifierCAFile string
	servicesCA, clusterDomain   string
	mountDelay                  time.Duration
}

func (f *webhookCertFlags) register(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.service, "tls-service", "", "make and renew a certificate for the verifier's Service, given as NAMESPACE/NAME")
	flags.StringSliceVar(&f.extraNames, "tls-extra-names", nil, "more DNS names and addresses for that certificate")
	flags.StringVar(&f.webhook, "tls-webhook", "", "the ValidatingWebhookConfiguration that is to trust that certificate")
	flags.StringVar(&f.source, "tls-secret", "", "a Secret beside that Service whose tls.crt, tls.key and ca.crt are used, so that none is made")
	flags.StringVar(&f.verifierURL, "verifier-url", "", "where guards reach the verifier, for policies' Secrets (default that Service, or else --public-url)")
	flags.StringVar(&f.verifierCAFile, "verifier-ca-file", "", "without --tls-service, the CA for policies' Secrets; it is read again when it changes")
	flags.StringVar(&f.servicesCA, "services-ca", "", "keep the CA of policies' serviceNames in the Secrets NAME-ca and NAME-serving, given as NAMESPACE/NAME")
	flags.StringVar(&f.clusterDomain, "cluster-domain", issuance.DefaultClusterDomain, "the DNS domain of the cluster's Services")
	flags.DurationVar(&f.mountDelay, "mount-delay", webhookcert.DefaultMountDelay, "how long a kubelet may take to show a pod a changed Secret; a new CA is published this long before it signs")
	command.MarkFlagsMutuallyExclusive("tls-service", "verifier-ca-file")
}

// setup fills in the controllers' options, and adds the keepers that the flags ask for.
func (f *webhookCertFlags) setup(mgr manager.Manager, options *controllers.Options) error {
	if f.mountDelay < time.Second || f.mountDelay > time.Hour {
		return errors.New("--mount-delay must be from 1s to 1h")
	}
	return errors.Join(f.setupServices(mgr, options), f.setupVerifier(mgr, options))
}

func (f *webhookCertFlags) setupServices(mgr manager.Manager, options *controllers.Options) error {
	if options.ClusterDomain = strings.TrimSuffix(f.clusterDomain, "."); len(validation.IsDNS1123Subdomain(options.ClusterDomain)) > 0 {
		return errors.New("--cluster-domain must be a DNS name in lower case, like cluster.local")
	}
	if f.servicesCA == "" {
		return nil
	}
	name, ok := parseName(f.servicesCA)
	if !ok || f.servicesCA == f.service {
		return errors.New("--services-ca must be a NAMESPACE/NAME of its own, like sdjwt-system/sdjwt-operator-services")
	}
	authority := webhookcert.NewAuthority(webhookcert.DirectOptions{
		Name: name, MountDelay: f.mountDelay, Reader: mgr.GetAPIReader(), Writer: mgr.GetClient(), Now: time.Now,
	})
	options.ServiceCA = authority
	return mgr.Add(authority)
}

// parseName reads NAMESPACE/NAME.
func parseName(text string) (_ types.NamespacedName, ok bool) {
	namespace, name, _ := strings.Cut(text, "/")
	return types.NamespacedName{Namespace: namespace, Name: name}, len(validation.IsDNS1123Label(namespace))+len(validation.IsDNS1123Label(name)) == 0
}

func (f *webhookCertFlags) setupVerifier(mgr manager.Manager, options *controllers.Options) error {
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
	service, ok := parseName(f.service)
	if !ok {
		return errors.New("--tls-service must be NAMESPACE/NAME, like sdjwt-system/sdjwt-operator-verifier")
	}
	if f.source == service.Name+"-tls" || f.source == service.Name+"-ca" {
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
		Service:    service,
		MountDelay: f.mountDelay,
		ExtraNames: f.extraNames,
		Webhook:    f.webhook,
		Source:     f.source,
		Mounted:    func(ctx context.Context) bool { return controllers.HasGuards(ctx, mgr.GetClient()) },
	}
	options.VerifierURL, options.VerifierCA = cmp.Or(options.VerifierURL, "https://"+service.Name+"."+service.Namespace+".svc"), keeper.Bundle
	return mgr.Add(keeper)
}
