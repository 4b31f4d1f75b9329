package issuance

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/services"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// DefaultClusterDomain is the DNS domain of most clusters.
const DefaultClusterDomain = "cluster.local"

// Services returns spec.services with their defaults filled in. A URL that cannot be read,
// which the API server refuses, is passed on as it is for the proxy to report.
func Services(spec *v1alpha1.SDCredentialSpec, clusterDomain string) []services.Service {
	var list []services.Service
	for _, s := range spec.Services {
		target, err := url.Parse(s.URL)
		if err != nil {
			target = new(url.URL)
		}
		host := strings.ToLower(strings.TrimSuffix(target.Host, ":"+target.Port()))
		inCluster, proof := namesService(host, clusterDomain), services.SingleUse
		if inCluster && target.Scheme == "https" && spec.Holder.Binding != v1alpha1.BindingNone {
			proof = services.Connection
		}
		list = append(list, services.Service{
			URL: s.URL, Port: int(s.Port), Disclose: s.Disclose, InCluster: inCluster,
			Audience: cmp.Or(s.Audience, target.Scheme+"://"+host),
			Proof:    cmp.Or(services.Proof(s.Proof), proof),
			Header:   cmp.Or(s.Header, services.PresentationHeader),
		})
	}
	return list
}

// namesService reports whether host is <name>.<namespace>.svc, alone or under the cluster's domain.
func namesService(host, clusterDomain string) bool {
	labels := strings.Split(strings.TrimSuffix(strings.TrimSuffix(host, "."), "."+clusterDomain), ".")
	return len(labels) == 3 && labels[2] == "svc" && !slices.Contains(labels, "")
}

// trialKey signs tokens that never leave this process.
var trialKey = sync.OnceValues(func() (*sdjwt.PrivateKey, error) { return sdjwt.GenerateKey(sdjwt.ES256) })

// CheckServices returns a [*SpecError] for the first service whose claims a proxy could not
// disclose. It presents a trial token, so that a path means just what it will mean there.
func (r *Request) CheckServices(list []v1alpha1.Service) error {
	if !slices.ContainsFunc(list, func(s v1alpha1.Service) bool { return len(s.Disclose) > 0 }) {
		return nil
	}
	credential, err := r.trialCredential()
	if err != nil {
		return err
	}
	for i, s := range list {
		if _, err := credential.Present(sdjwt.PresentOptions{Disclose: s.Disclose}); err != nil {
			message := strings.TrimPrefix(asSpecError(err).Error(), "Disclose: ")
			return invalid(fmt.Sprintf("services[%d].disclose", i), "%s", message)
		}
	}
	return nil
}

func (r *Request) trialCredential() (_ *sdjwt.Credential, err error) {
	o := r.trialOptions()
	if o.Key, err = trialKey(); err != nil {
		return nil, err
	}
	o.Decoys, o.PadTo = 0, 0
	token, err := sdjwt.Issue(r.claimsFor(standInPod), r.issuer.Format, o)
	if err != nil {
		return nil, asSpecError(err)
	}
	return sdjwt.ReceiveUnverified(token, r.issuer.Format)
}
