package check

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/rule"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A signer is an IssuerKey with a throwaway key.
type signer struct {
	stored[v1alpha1.IssuerKey]
	settings issuance.Issuer
	key      *sdjwt.PrivateKey
	// status is an entry that is valid, which all its tokens share.
	status sdjwt.StatusReference
	grants *grant.Set // nil if they do not compile
	fault  Finding    // and why

	mu      sync.Mutex
	bounded map[string]*bounds // by what is unknown
}

// knowsIssuer is false for an iss that depends on the install's public URL.
func (s *signer) knowsIssuer() bool { return s.object.Spec.Issuer != "" }

func (r *run) addKey(object stored[v1alpha1.IssuerKey]) (err error) {
	spec := &object.object.Spec
	s := &signer{stored: object, bounded: map[string]*bounds{}, status: sdjwt.StatusReference{URI: "https://check.invalid/" + object.ID()}}
	s.settings = issuance.Issuer{
		Name:   cmp.Or(spec.Issuer, "did:example:"+object.Namespace+":"+object.Name), // a DID suits every format
		Format: sdjwt.Format(spec.Format), Typ: spec.Typ, Holders: spec.Holders, HasStatus: *spec.StatusList.Enabled,
	}
	if s.settings.MaxDuration, err = spec.MaxDuration.Or(0); err == nil {
		s.grants, err = grant.Compile(object.object)
	}
	if err != nil {
		s.fault = s.origin.fault(err)
		r.Problems = append(r.Problems, s.fault)
	}
	if s.key, err = sdjwt.GenerateKey(sdjwt.ES256); err != nil {
		return err
	}
	r.signers[s.name()] = s
	return r.publish(s)
}

// publish tells the judges of a key and its status list.
func (r *run) publish(s *signer) error {
	jwks, jwksErr := json.Marshal(sdjwt.KeySet{s.key.Public()})
	list := statuslist.Token{List: statuslist.New(8), URI: s.status.URI, IssuedAt: r.Now, ExpiresAt: r.Now.Add(time.Hour)}
	signed, err := list.Sign(s.key)
	meta := bundle.Meta{Name: bundle.Name(s.name())}
	r.cluster.SetKey(&bundle.Key{Meta: meta, Issuer: s.settings.Name, Format: string(s.settings.Format), JWKS: jwks})
	r.cluster.SetList(&bundle.List{Meta: meta, Layout: 1, Key: s.Name, URI: list.URI, Token: signed, Statuses: list.Encode()})
	return errors.Join(jwksErr, err)
}

// bounds are a key's grants, with those in doubt allowing nothing and allowing everything.
type bounds struct{ least, most *grant.Set }

// grantsFor returns bounds on the grants, for a credential with some claims that are unknown.
func (r *run) grantsFor(s *signer, namespace string, unknown unknowns) (*bounds, error) {
	_, labelsKnown := r.namespaces[namespace]
	id := fmt.Sprintf("%t %q", labelsKnown, slices.Sorted(maps.Keys(unknown)))
	s.mu.Lock()
	defer s.mu.Unlock()
	if known := s.bounded[id]; known != nil {
		return known, nil
	}
	least, most := s.object.DeepCopy(), s.object.DeepCopy()
	for i, g := range s.object.Spec.Grants {
		if !labelsKnown && needsLabels(g.NamespaceSelector) {
			// A grant that selects the key's own namespace takes its free use away.
			least.Namespace, least.Spec.Grants[i].Rule = "", "false"
			most.Spec.Grants = append(most.Spec.Grants, v1alpha1.Grant{Namespaces: []string{s.Namespace}})
			most.Spec.Grants[i].NamespaceSelector = &metav1.LabelSelector{}
		}
		if len(unknown) > 0 && g.Rule != "" && grantReads(g.Rule, unknown) {
			least.Spec.Grants[i].Rule, most.Spec.Grants[i].Rule = "false", ""
		}
	}
	b, leastErr, mostErr := new(bounds), error(nil), error(nil)
	b.least, leastErr = grant.Compile(least)
	b.most, mostErr = grant.Compile(most)
	s.bounded[id] = b
	return b, errors.Join(leastErr, mostErr)
}

// needsLabels reports whether a selector reads more than the label that every namespace has.
func needsLabels(selector *metav1.LabelSelector) bool {
	if selector == nil {
		return false
	}
	keys := slices.Collect(maps.Keys(selector.MatchLabels))
	for _, requirement := range selector.MatchExpressions {
		keys = append(keys, requirement.Key)
	}
	return slices.ContainsFunc(keys, func(key string) bool { return key != corev1.LabelMetadataName })
}

func grantReads(source string, unknown unknowns) bool {
	compiled, err := rule.Compile(source, new(pattern.Budget), "claims", "hidden", "object")
	return err != nil || slices.ContainsFunc(compiled.Paths(), func(path []string) bool {
		return path[0] == "hidden" || path[0] == "claims" && unknown.within(path[1:]) != nil
	})
}

func (r *run) namespace(name string) grant.Namespace {
	labels := map[string]string{corev1.LabelMetadataName: name}
	maps.Copy(labels, r.namespaces[name])
	return grant.Namespace{Name: name, Labels: labels}
}
