// Package policy judges presentations against PresentationPolicies. It is the one
// decision behind all of the verifier's endpoints.
package policy

import (
	"errors"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/rule"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const defaultLeeway = 30 * time.Second

// compiled is a spec that is ready to judge with.
type compiled struct {
	entries  []entry
	types    []string
	audience string

	bindingRequired, singleUse bool
	maxAge, leeway             time.Duration

	required    []*claimpath.Path
	rule        *rule.Rule
	statusCheck v1alpha1.StatusCheck
	headers     []headerMapping
	user        *userMapping
	patterns    pattern.Budget // of its paths and its rule
}

type entry struct {
	outside    trust.Issuer // nil if the entry names an IssuerKey
	key        types.NamespacedName
	typ        []string
	namespaces []string

	expiryOptional bool
	maxStatusAge   time.Duration // zero for no limit
}

// Check returns nil if a policy compiles, and else an error that names the field.
func Check(object *v1alpha1.PresentationPolicy) error {
	_, err := compile(object, nil)
	return err
}

func compile(object *v1alpha1.PresentationPolicy, remote *trust.Remote) (*compiled, error) {
	spec := &object.Spec
	c := &compiled{types: spec.Types, audience: spec.Audience, statusCheck: spec.StatusCheck}
	if err := c.readIssuers(object, remote); err != nil {
		return nil, err
	}
	for _, read := range []func(*v1alpha1.PresentationPolicySpec) error{c.readBinding, c.readClaims, c.readHeaders, c.readUser} {
		if err := read(spec); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (c *compiled) readIssuers(object *v1alpha1.PresentationPolicy, remote *trust.Remote) error {
	for i, issuer := range object.Spec.Issuers {
		e, err := readEntry(issuer, nameOf(object), remote)
		if err != nil {
			return fmt.Errorf("spec.issuers[%d].%w", i, err)
		}
		c.entries = append(c.entries, e)
	}
	return nil
}

// readEntry returns an error that starts with the field at fault.
func readEntry(issuer v1alpha1.TrustedIssuer, policy types.NamespacedName, remote *trust.Remote) (e entry, err error) {
	e = entry{typ: issuer.Typ, namespaces: issuer.Namespaces, expiryOptional: issuer.Expiry == v1alpha1.ExpiryOptional}
	e.maxStatusAge, err = issuer.MaxStatusAge.Or(0)
	switch {
	case err != nil:
		err = fmt.Errorf("maxStatusAge: %w", err)
	case issuer.MaxStatusAge != "" && e.maxStatusAge < time.Second:
		err = errors.New("maxStatusAge: it must be 1s at least; leave it out for no limit")
	case issuer.IssuerKeyRef != nil:
		e.key = issuer.IssuerKeyRef.From(policy.Namespace)
	case issuer.Issuer == "":
		err = errors.New("issuer: give the iss of the issuer's tokens")
	default:
		e.outside, err = trust.NewOutside(issuer, policy, remote)
	}
	return e, err
}

func (c *compiled) readBinding(spec *v1alpha1.PresentationPolicySpec) (err error) {
	binding := spec.KeyBinding
	c.bindingRequired = binding.Required == nil || *binding.Required
	c.singleUse = binding.SingleUse == nil || *binding.SingleUse
	if c.maxAge, err = binding.MaxAge.Or(sdjwt.DefaultMaxAge); err != nil {
		return fmt.Errorf("spec.keyBinding.maxAge: %w", err)
	}
	if c.leeway, err = spec.Leeway.Or(defaultLeeway); err != nil {
		return fmt.Errorf("spec.leeway: %w", err)
	}
	switch {
	case c.maxAge < time.Second || c.window() > replay.MaxWindow:
		return errors.New("spec.keyBinding.maxAge: it must be from 1s to 1h, with a leeway of 5m at most")
	case c.bindingRequired && c.audience == "":
		return errors.New("spec.audience: key binding needs one, such as https://payments.example")
	}
	return nil
}

// window is how long after its iat a key binding passes.
func (c *compiled) window() time.Duration { return c.maxAge + c.leeway }

func (c *compiled) readClaims(spec *v1alpha1.PresentationPolicySpec) (err error) {
	for i, text := range spec.RequiredClaims {
		path, err := claimpath.Parse(text, &c.patterns)
		if err != nil {
			return fmt.Errorf("spec.requiredClaims[%d]: %w", i, err)
		}
		c.required = append(c.required, path)
	}
	if spec.Rule != "" {
		if c.rule, err = rule.Compile(spec.Rule, &c.patterns, "claims", "issuer", "object", "request"); err != nil {
			return fmt.Errorf("spec.rule: %w", err)
		}
	}
	return nil
}

func nameOf(object *v1alpha1.PresentationPolicy) types.NamespacedName {
	return types.NamespacedName{Namespace: object.Namespace, Name: object.Name}
}
