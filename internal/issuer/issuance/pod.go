package issuance

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// podClaim is the operator's alone under a key that signs for pods.
const podClaim = "pod"

// A Pod is what the API server says of the pod that asks for a credential.
type Pod struct {
	Name, UID, Node string
	Images          []string
}

// standInPod takes the place of a real pod while a spec's paths are checked.
var standInPod = Pod{Images: []string{""}}

// member returns nil for a name that is unknown.
func (p Pod) member(name v1alpha1.PodClaim) any {
	switch name {
	case v1alpha1.PodName:
		return p.Name
	case v1alpha1.PodUID:
		return p.UID
	case v1alpha1.PodNode:
		return p.Node
	case v1alpha1.PodImages:
		images := make([]any, len(p.Images))
		for i, image := range p.Images {
			images[i] = image
		}
		return images
	}
	return nil
}

// ForPods reports whether pods fetch this credential, so that no Secret holds it.
func (r *Request) ForPods() bool { return r.binding == v1alpha1.BindingPod }

// readPods keeps a key to one kind of holder, which is what lets a policy rely on sub and pod.
func (r *Request) readPods(spec *v1alpha1.SDCredentialSpec) error {
	switch keyForPods := r.issuer.Holders == v1alpha1.HoldersPods; {
	case keyForPods && !r.ForPods():
		return invalid("holder.binding", "the IssuerKey has holders: Pods, and signs for no Secret; set it to Pod, or use another key")
	case !keyForPods && r.ForPods():
		return invalid("holder.binding", "Pod needs an IssuerKey with holders: Pods, in a cluster; use such a key, or the binding Generated")
	case !r.ForPods() && len(spec.PodClaims) > 0:
		return invalid("podClaims", "they need the binding Pod")
	case r.ForPods() && spec.ServiceAccountName == "":
		return invalid("serviceAccountName", "the binding Pod needs the service account whose pods get the credential")
	}
	for _, name := range spec.PodClaims {
		if standInPod.member(name) == nil {
			return invalid("podClaims", "%q is unknown; use name, uid, node or images", name)
		}
	}
	r.podClaims = slices.Sorted(slices.Values(spec.PodClaims))
	return nil
}

// claimsFor returns all claims of a pod's token.
func (r *Request) claimsFor(pod Pod) sdjwt.Claims {
	if len(r.podClaims) == 0 {
		return r.Claims
	}
	claims, members := maps.Clone(r.Claims), sdjwt.Claims{}
	for _, name := range r.podClaims {
		members[string(name)] = pod.member(name)
	}
	claims[podClaim] = members
	return claims
}

// hiddenFor returns the paths that a pod's token hides, outside the claim that describes it.
func (r *Request) hiddenFor(pod Pod) ([]string, error) {
	hidden, err := sdjwt.HiddenPaths(r.claimsFor(pod), r.issuer.Format, r.trialOptions())
	if len(r.podClaims) > 0 {
		hidden = slices.DeleteFunc(hidden, func(path string) bool { return path == podClaim || strings.HasPrefix(path, podClaim+".") })
	}
	return hidden, asSpecError(err)
}

// CheckPod returns a [*SpecError] if the spec's paths do not suit a pod. A filter could
// read the claim pod, and so hide other claims than those that a grant has judged.
func (r *Request) CheckPod(pod Pod) error {
	if len(r.podClaims) == 0 {
		return nil
	}
	hidden, err := r.hiddenFor(pod)
	if err == nil && !slices.Equal(hidden, r.Hidden) {
		return invalid("disclosable", "a path hides other claims or not, depending on the claim pod; remove that filter")
	}
	return err
}

// SignForPod returns a token for each of a pod's keys, once [Request.CheckPod] has passed.
// With a status list, statuses holds an entry for each.
func (r *Request) SignForPod(key *sdjwt.PrivateKey, published sdjwt.KeySet, now time.Time,
	pod Pod, holders []sdjwt.PublicKey, statuses []sdjwt.StatusReference,
) (tokens []string, err error) {
	if !r.ForPods() || len(holders) > r.BatchSize || r.issuer.HasStatus && len(statuses) != len(holders) {
		return nil, fmt.Errorf("%d keys and %d status entries do not fit the request", len(holders), len(statuses))
	}
	claims, o := r.claimsFor(pod), r.options
	o.Key = key
	o.IssuedAt, o.ExpiresAt = r.Validity(now)
	tokens = make([]string, len(holders))
	for i := range holders {
		o.Holder = &holders[i]
		if r.issuer.HasStatus {
			o.Status = &statuses[i]
		}
		if tokens[i], err = r.signOne(claims, o, published, now); err != nil {
			return nil, err
		}
	}
	return tokens, nil
}

// TryForPod signs a token that no one gets, to show that a pod would get one.
func (r *Request) TryForPod(key *sdjwt.PrivateKey, published sdjwt.KeySet, now time.Time) error {
	_, holder, err := newHolderKey()
	if err == nil {
		_, err = r.SignForPod(key, published, now, standInPod, []sdjwt.PublicKey{*holder}, []sdjwt.StatusReference{{URI: "https://trial.invalid"}})
	}
	return err
}
