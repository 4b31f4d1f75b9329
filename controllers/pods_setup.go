package controllers

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/url"

	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/podendpoint"
	"github.com/sdjwt-operator/sdjwt-operator/internal/webhookcert"
)

// IssuanceOptions describe the endpoint at which pods fetch credentials.
type IssuanceOptions struct {
	// URL is where pods reach Listener. It has a scheme and a host, and nothing else.
	URL      *url.URL
	Listener net.Listener
	// TLSDir holds the certificate. Without it one is made, under a CA that is kept in Namespace.
	TLSDir    string
	Namespace string
	// Lease is that of the leader's election, and Address this replica's as its holder's name has it.
	Lease   types.NamespacedName
	Address string
}

// issuanceName starts the name of the CA's Secret. Like the Lease's, it is the same in every install.
const issuanceName = "sdjwt-operator-issuance"

func (p *podIssuer) setup(mgr manager.Manager) error {
	o := p.Issuance
	if o == nil {
		return nil
	}
	p.rights.client = mgr.GetClient()
	p.certificate = webhookcert.NewDirect(webhookcert.DirectOptions{
		Host: o.URL.Hostname(), Dir: o.TLSDir, Name: nameIn(o.Namespace, issuanceName),
		Reader: p.live, Writer: mgr.GetClient(), Now: p.Now, Changed: p.wakeAll,
	})
	requests := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "sdjwt_issuance_requests_total", Help: "Requests to the pods' endpoint, by route and by ok or the refusal's code.",
	}, []string{"route", "result"})
	endpoint := podendpoint.New(podendpoint.Options{
		URL: o.URL.String(), Issuer: p, Pods: p.live, Reviews: mgr.GetClient(), Now: p.Now,
		NamespaceCap: cmp.Or(p.NamespaceCap, DefaultNamespaceCap),
		Answered:     func(route, result string) { requests.WithLabelValues(route, result).Inc() },
	})
	finder := &podendpoint.LeaderFinder{Reader: p.live, Lease: o.Lease, Self: o.Address}
	return errors.Join(p.Metrics.Register(requests), mgr.Add(p.certificate), mgr.Add(&podendpoint.Server{
		Listener: o.Listener, Handler: endpoint.Handler(), GetCertificate: p.certificate.GetCertificate,
		Elected: mgr.Elected(), Leader: finder.Leader,
	}))
}

// wakeAll asks for a new look at each SDCredential with the binding Pod.
func (p *podIssuer) wakeAll(context.Context) {
	for name := range p.offers.Range {
		p.credentialQueue.Later(name.(client.ObjectKey))
	}
}

func (p *podIssuer) readEndpoint(ctx context.Context, name types.NamespacedName) issuer.Endpoint {
	if p.Issuance == nil {
		return issuer.Endpoint{Fault: issuer.Faultf(v1alpha1.ReasonNoEndpoint,
			"The controller serves no endpoint for pods; set the chart's value issuance.enabled to true, or give it --issuance-listen and --issuance-url")}
	}
	slot := p.slotOf(name) // before the bundle is read, so that a change after that wakes it
	bundle, err := p.certificate.Bundle(ctx)
	if err != nil {
		return issuer.Endpoint{Fault: issuer.Faultf(v1alpha1.ReasonNoEndpoint, "The endpoint for pods has no certificate: %v", err)}
	}
	return issuer.Endpoint{
		Issuer: podendpoint.Identifier(p.Issuance.URL.String(), name), CA: bundle,
		Failure: cmp.Or(p.rights.lack(ctx, name.Namespace, p.Now()), slot.recentFailure(p.Now())),
	}
}
