package controllers

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/url"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	authenticationv1 "k8s.io/api/authentication/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/sets"
	"sigs.k8s.io/controller-runtime/pkg/log"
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
	// MountDelay is how long a pod may go on seeing its Secret as it was; a default if zero.
	MountDelay time.Duration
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
	p.certificate = webhookcert.NewDirect(webhookcert.DirectOptions{
		Host: o.URL.Hostname(), Dir: o.TLSDir, MountDelay: o.MountDelay, Name: nameIn(o.Namespace, issuanceName),
		Reader: p.live, Writer: mgr.GetClient(), Now: p.Now, Changed: p.wakeAll,
	})
	requests := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "sdjwt_issuance_requests_total", Help: "Requests to the pods' endpoint, by route and by ok or the refusal's code.",
	}, []string{"route", "result"})
	endpoint := podendpoint.New(podendpoint.Options{
		URL: o.URL.String(), Issuer: p, Pods: p.live, Reviews: mgr.GetClient(), Now: p.Now,
		NamespaceCap: p.NamespaceCap, Watches: p.watches, Forbidden: p.doubtRights,
		Answered: func(route, result string) { requests.WithLabelValues(route, result).Inc() },
	})
	finder := &podendpoint.LeaderFinder{Reader: p.live, Lease: o.Lease, Self: o.Address}
	return errors.Join(p.Metrics.Register(requests), mgr.Add(p.certificate), mgr.Add(&podendpoint.Server{
		Listener: o.Listener, Handler: endpoint.Handler(), GetCertificate: p.certificate.GetCertificate,
		Elected: mgr.Elected(), Leader: finder.Leader,
	}))
}

// wakeAll asks for a new look at each SDCredential with the binding Pod.
func (p *podIssuer) wakeAll(ctx context.Context) {
	p.wakeIf(ctx, func(c *v1alpha1.SDCredential) bool { return c.Spec.Holder.Binding == v1alpha1.BindingPod })
}

func (p *podIssuer) readEndpoint(ctx context.Context, name types.NamespacedName) issuer.Endpoint {
	if p.Issuance == nil {
		return issuer.Endpoint{Fault: issuer.Faultf(v1alpha1.ReasonNoEndpoint,
			"The controller serves no endpoint for pods; set the chart's value issuance.enabled to true, or give it --issuance-listen and --issuance-url")}
	}
	bundle, err := p.certificate.Bundle(ctx)
	if err != nil {
		return issuer.Endpoint{Fault: issuer.Faultf(v1alpha1.ReasonNoEndpoint, "The endpoint for pods has no certificate: %v", err)}
	}
	checkAt, lack := p.checkRights(ctx, name.Namespace)
	return issuer.Endpoint{
		Issuer: podendpoint.Identifier(p.Issuance.URL.String(), name), CA: bundle,
		Failure: cmp.Or(lack, p.remembered.get(name).failure.recent(p.Now())), CheckAt: checkAt,
	}
}

// rightsMemory is how long a right is taken to last once it was seen, unless a call is forbidden.
const rightsMemory = 5 * time.Minute

// checkRights finds out whether the controller may check pods, so that Ready does not wait for
// one to fail. It returns when to ask again, or why it may not.
func (p *podIssuer) checkRights(ctx context.Context, namespace string) (again time.Time, _ *issuer.Fault) {
	now, seenAt := p.Now(), p.allowedAt.get(nameIn(namespace, ""))
	if now.Sub(seenAt).Abs() < rightsMemory {
		return seenAt.Add(rightsMemory), nil
	}
	for _, right := range []authorizationv1.ResourceAttributes{
		{Verb: "create", Group: authenticationv1.GroupName, Resource: "tokenreviews"},
		{Verb: "get", Resource: "pods", Namespace: namespace},
	} {
		review := &authorizationv1.SelfSubjectAccessReview{Spec: authorizationv1.SelfSubjectAccessReviewSpec{ResourceAttributes: &right}}
		switch err := p.client.Create(ctx, review); {
		case err != nil && !seenAt.IsZero(): // what was seen last stands
			log.FromContext(ctx).Error(err, "Cannot ask whether the controller may check pods")
			return now.Add(time.Minute), nil
		case err != nil:
			return again, issuer.Faultf(v1alpha1.ReasonNoEndpoint, "The controller cannot find out whether it may check pods: %v; this is retried", err)
		case !review.Status.Allowed:
			return again, issuer.Faultf(v1alpha1.ReasonNoEndpoint,
				"The controller may not %s %s, so it cannot check pods; the chart gives it that right with issuance.enabled", right.Verb, right.Resource)
		}
	}
	p.allowedAt.update(nameIn(namespace, ""), func(at *time.Time) { *at = now })
	return now.Add(rightsMemory), nil
}

// doubtRights has them checked again after a call was forbidden in a namespace, or in all if that is "".
func (p *podIssuer) doubtRights(namespace string) {
	doubted := sets.New[string]()
	for allowed := range p.allowedAt.all {
		if namespace == "" || namespace == allowed.Namespace {
			p.allowedAt.drop(allowed)
			doubted.Insert(allowed.Namespace)
		}
	}
	if len(doubted) > 0 {
		p.wakeIf(context.Background(), func(c *v1alpha1.SDCredential) bool {
			return doubted.Has(c.Namespace) && c.Spec.Holder.Binding == v1alpha1.BindingPod
		})
	}
}
