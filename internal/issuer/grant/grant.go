// Package grant decides who may have what signed by an IssuerKey.
package grant

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/rule"
)

// A Set is the compiled grants of one key.
type Set struct {
	// Grace is how long a token that no grant allows is suspended before it is revoked.
	Grace time.Duration

	home   string
	grants []grant
}

type grant struct {
	position   int
	namespaces []string
	selector   labels.Selector
	types      []string // fingerprints; any type if nil
	rule       *rule.Rule
	ruleID     string
}

// A Namespace is who asks.
type Namespace struct {
	Name   string
	Labels map[string]string
}

// Terms are what a token was allowed under. They hold no claim, and are kept with
// the token so that it can be judged again when the grants change.
type Terms struct {
	Types []string `json:"types,omitempty"` // fingerprints
	Rule  string   `json:"rule,omitempty"`  // a fingerprint
}

// A Subject is what a rule sees.
type Subject struct {
	Claims map[string]any
	Hidden []string
	Object map[string]any
}

func fingerprint(text string) string {
	sum := sha256.Sum256([]byte(text))
	return jose.Encode(sum[:12])
}

func fingerprints(texts []string) (out []string) {
	for _, text := range texts {
		out = append(out, fingerprint(text))
	}
	return out
}

const defaultGrace = 15 * time.Minute

// Compile reads the grants of a key.
func Compile(key *v1alpha1.IssuerKey) (_ *Set, err error) {
	s, patterns := &Set{home: key.Namespace}, new(pattern.Budget)
	if s.Grace, err = key.Spec.GrantGrace.Or(defaultGrace); err != nil {
		return nil, fmt.Errorf("spec.grantGrace: %w", err)
	}
	for i, spec := range key.Spec.Grants {
		g := grant{position: i, namespaces: spec.Namespaces, types: fingerprints(spec.Types)}
		if g.selector, err = metav1.LabelSelectorAsSelector(spec.NamespaceSelector); err != nil {
			return nil, fmt.Errorf("spec.grants[%d].namespaceSelector: %w", i, err)
		}
		if spec.Rule != "" {
			g.ruleID = fingerprint(spec.Rule)
			if g.rule, err = rule.Compile(spec.Rule, patterns, "claims", "hidden", "object"); err != nil {
				return nil, fmt.Errorf("spec.grants[%d].rule: %w", i, err)
			}
		}
		s.grants = append(s.grants, g)
	}
	return s, nil
}

// serving returns the grants for a namespace. The key's own has a free one
// unless others serve it.
func (s *Set) serving(namespace Namespace) (found []grant) {
	for _, g := range s.grants {
		if slices.Contains(g.namespaces, namespace.Name) || g.selector.Matches(labels.Set(namespace.Labels)) {
			found = append(found, g)
		}
	}
	if found == nil && namespace.Name == s.home {
		return []grant{{}}
	}
	return found
}

func (g grant) admits(types []string) bool {
	return g.types == nil || !slices.ContainsFunc(types, func(t string) bool { return !slices.Contains(g.types, t) })
}

// Serves returns nil if the namespace may use the key at all.
func (s *Set) Serves(namespace Namespace) error {
	if s.serving(namespace) == nil {
		return fmt.Errorf("no grant serves the namespace %s", namespace.Name)
	}
	return nil
}

// Allow returns the terms under which a credential may be signed, or why it may
// not. It calls subject only if a rule needs it.
func (s *Set) Allow(namespace Namespace, types []string, subject func() Subject) (Terms, error) {
	return s.Reconsider(namespace, Terms{Types: fingerprints(types)}, subject)
}

// Reconsider is [Set.Allow] for a token that was signed under earlier terms.
func (s *Set) Reconsider(namespace Namespace, earlier Terms, subject func() Subject) (Terms, error) {
	terms := Terms{Types: earlier.Types}
	refusal := s.Serves(namespace)
	if refusal == nil {
		refusal = errors.New("no grant for this namespace lists the credential's type")
	}
	var variables map[string]any
	for _, g := range s.serving(namespace) {
		if !g.admits(terms.Types) {
			continue
		}
		if g.rule == nil {
			return terms, nil
		}
		if variables == nil {
			sees := subject()
			variables = map[string]any{"claims": sees.Claims, "hidden": sees.Hidden, "object": sees.Object}
		}
		err := g.rule.Check(variables)
		if err == nil {
			terms.Rule = g.ruleID
			return terms, nil
		}
		refusal = fmt.Errorf("grants[%d]: %w", g.position, err)
	}
	return Terms{}, refusal
}

// Covers reports whether a grant serves the namespace and the types of these terms, whatever
// its rule.
func (s *Set) Covers(namespace Namespace, terms Terms) bool {
	return slices.ContainsFunc(s.serving(namespace), func(g grant) bool { return g.admits(terms.Types) })
}

// Upholds reports whether a grant still allows all that these terms did.
func (s *Set) Upholds(namespace Namespace, terms Terms) bool {
	return slices.ContainsFunc(s.serving(namespace), func(g grant) bool {
		return g.admits(terms.Types) && (g.rule == nil || g.ruleID == terms.Rule)
	})
}

// SubjectOf returns what a grant's rule sees, which is made only if there is a rule.
func SubjectOf(credential *v1alpha1.SDCredential, claims map[string]any, hidden []string) func() Subject {
	return func() Subject {
		bare := *credential
		bare.APIVersion, bare.Kind, bare.Status = v1alpha1.GroupVersion.String(), "SDCredential", v1alpha1.SDCredentialStatus{}
		object, _ := runtime.DefaultUnstructuredConverter.ToUnstructured(&bare) // a rule that reads nil refuses
		return Subject{Claims: claims, Hidden: hidden, Object: object}
	}
}
