package check

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/services"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
)

// A judge is a PresentationPolicy in force.
type judge struct {
	stored[v1alpha1.PresentationPolicy]
	policy  *policy.Policy
	outline *policy.Outline // nil if it does not compile
	fault   Finding         // and why
}

type offline struct{}

func (offline) RoundTrip(*http.Request) (*http.Response, error) {
	return nil, errors.New("sdjwt check uses no network")
}

func (r *run) addPolicies() {
	set := policy.NewSet(policy.Environment{Cluster: r.cluster, Fetch: fetch.NewClientOver(offline{}), Now: func() time.Time { return r.Now }})
	for _, object := range r.policies {
		source := objects.Policy(object.object)
		source.SingleUse = false // a proxy makes a new proof for each call, so there is nothing to remember
		set.Put(source)
	}
	for _, object := range r.policies { // only now, since one policy can push another past its namespace's budget
		j := &judge{stored: object, policy: set.Get(bundle.Name(object.name()))}
		var err error
		if j.outline, err = j.policy.Outline(); err != nil {
			j.fault = j.origin.fault(err)
			r.Problems = append(r.Problems, j.fault)
		} else if j.outline.TrialFault != nil {
			r.Problems = append(r.Problems, j.origin.fault(j.outline.TrialFault))
		}
		audience := object.object.Spec.Audience
		r.byAudience[audience] = append(r.byAudience[audience], j)
	}
}

// judgesOf returns the policies that have a service's audience. If some of them name its
// Service, the others do not guard it.
func (r *run) judgesOf(service services.Service) []*judge {
	all := r.byAudience[service.Audience]
	if naming := slices.DeleteFunc(slices.Clone(all), func(j *judge) bool { return !j.names(service) }); len(naming) > 0 {
		return naming
	}
	return all
}

// names reports whether the policy's guard has a certificate for a service.
func (j *judge) names(service services.Service) bool {
	target, err := url.Parse(service.URL)
	if err != nil || !service.InCluster {
		return false
	}
	labels := strings.Split(strings.ToLower(target.Hostname()), ".")
	return labels[1] == j.Namespace && slices.Contains(j.object.Spec.ServiceNames, labels[0])
}

// outsideEntryFor returns the position of an entry that may describe the key as an outside issuer, or -1.
// It would want the real key's signature.
func (j *judge) outsideEntryFor(s *signer) int {
	return slices.IndexFunc(j.object.Spec.Issuers, func(entry v1alpha1.TrustedIssuer) bool {
		if s.knowsIssuer() {
			return entry.Issuer == s.settings.Name
		}
		return strings.HasSuffix(entry.Issuer, "/"+s.ID()) || strings.HasSuffix(entry.Issuer, ":"+s.Namespace+":"+s.Name)
	})
}
