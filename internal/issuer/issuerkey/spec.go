package issuerkey

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A spec is an IssuerKey's spec and requests, with their defaults. It is filled in
// even from a bad spec, since a key must be withdrawn and its lists signed whatever
// else is wrong.
type spec struct {
	settings      issuance.Issuer // without the name, which the ring may give
	defaultIssuer string
	grants        *grant.Set // nil if they do not compile
	missesTenants bool

	every, publishAhead time.Duration
	rotate              string
	withdraw            []string

	fault *issuer.Fault
}

func (o *Install) readSpec(key *v1alpha1.IssuerKey) spec {
	given := &key.Spec
	var badDuration *issuer.Fault
	duration := func(field string, d v1alpha1.Duration, fallback time.Duration) time.Duration {
		value, err := d.Or(fallback)
		if err != nil {
			badDuration, value = issuer.Faultf(v1alpha1.ReasonInvalidSpec, "spec.%s: %v", field, err), fallback
		}
		return value
	}
	s := spec{
		settings: issuance.Issuer{
			Format: sdjwt.Format(cmp.Or(given.Format, v1alpha1.DefaultFormat)), Typ: given.Typ,
			Holders:     cmp.Or(given.Holders, v1alpha1.HoldersSecrets),
			MaxDuration: duration("maxDuration", given.MaxDuration, issuance.DefaultMaxDuration),
			HasStatus:   given.StatusList.Enabled == nil || *given.StatusList.Enabled,
		},
		defaultIssuer: o.defaultIssuer(key),
		missesTenants: o.MissesTenants(key),
		every:         duration("rotation.every", given.Rotation.Every, 90*24*time.Hour),
		publishAhead:  duration("rotation.publishAhead", given.Rotation.PublishAhead, 10*time.Minute),
		rotate:        key.Annotations[v1alpha1.AnnotationRotate],
		withdraw: strings.FieldsFunc(key.Annotations[v1alpha1.AnnotationRevokeKeys], func(r rune) bool {
			return unicode.IsSpace(r) || strings.ContainsRune(`,;"'[]`, r)
		}),
	}
	s.grants, s.fault = o.readGrants(key)
	s.fault = cmp.Or(s.fault, badDuration)
	return s
}

func (o *Install) readGrants(key *v1alpha1.IssuerKey) (*grant.Set, *issuer.Fault) {
	for i, g := range key.Spec.Grants {
		if g.NamespaceSelector != nil && len(o.Namespaces) > 0 {
			return nil, issuer.Faultf(v1alpha1.ReasonInvalidSpec,
				"spec.grants[%d].namespaceSelector: with --namespaces the operator cannot read a namespace's labels; list namespaces instead", i)
		}
	}
	grants, err := grant.Compile(key)
	if err != nil {
		return nil, issuer.Faultf(v1alpha1.ReasonInvalidSpec, "%v", err)
	}
	return grants, nil
}

// defaultIssuer is where the verifier serves this key's metadata.
func (o *Install) defaultIssuer(key *v1alpha1.IssuerKey) string {
	address := o.PublicURL + "/" + key.Namespace + "/" + key.Name
	if u, err := url.Parse(address); err == nil && sdjwt.Format(key.Spec.Format) == sdjwt.FormatEBSI {
		return "did:web:" + url.QueryEscape(u.Host) + strings.ReplaceAll(u.EscapedPath(), "/", ":")
	}
	return address
}

// Watches reports whether the install is meant to see a namespace.
func (o *Install) Watches(namespace string) bool {
	return len(o.Namespaces) == 0 || slices.Contains(o.Namespaces, namespace)
}

// MissesTenants reports whether a key's grants serve a namespace that the install does not watch.
func (o *Install) MissesTenants(key *v1alpha1.IssuerKey) bool {
	return len(o.Namespaces) > 0 && slices.ContainsFunc(key.Spec.Grants, func(g v1alpha1.Grant) bool {
		return g.NamespaceSelector != nil || slices.ContainsFunc(g.Namespaces, func(namespace string) bool { return !o.Watches(namespace) })
	})
}
