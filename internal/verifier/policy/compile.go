// Package policy judges presentations against PresentationPolicies. It is the one
// decision behind the verifier's endpoints and a guard's own verdicts, and links nothing
// of Kubernetes.
package policy

import (
	"errors"
	"fmt"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/rule"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
)

var ruleVariables = []string{"claims", "issuer", "object", "request"}

// compiled is a spec that is ready to judge with.
type compiled struct {
	entries  []entry
	types    []string
	audience string

	bindingRequired, singleUse bool
	maxAge, leeway             time.Duration

	required                      []*claimpath.Path
	rule                          *rule.Rule
	statusRequired, statusIgnored bool
	headers                       []headerMapping
	user                          *userMapping
	patterns                      pattern.Budget // of its paths and rules

	logged     []loggedClaim
	trial      *rule.Rule
	trialFault error
}

type entry struct {
	bundle.Issuer
	outside trust.Issuer // nil if the entry names an IssuerKey
}

// Check returns nil if a policy compiles, and else an error that names the field. After an
// [ErrTrialRule] the policy judges all the same.
func Check(spec *bundle.Policy) error {
	c, err := compile(spec, nil)
	if err != nil {
		return err
	}
	return c.trialFault
}

func compile(spec *bundle.Policy, remote *trust.Remote) (*compiled, error) {
	if spec.Fault != "" {
		return nil, errors.New(spec.Fault)
	}
	c := &compiled{types: spec.Types, audience: spec.Audience, statusRequired: spec.StatusRequired, statusIgnored: spec.StatusIgnored}
	if err := c.readIssuers(spec, remote); err != nil {
		return nil, err
	}
	for _, read := range []func(*bundle.Policy) error{c.readBinding, c.readClaims, c.readHeaders, c.readUser, c.readNotes} {
		if err := read(spec); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (c *compiled) readIssuers(spec *bundle.Policy, remote *trust.Remote) (err error) {
	for i, issuer := range spec.Issuers {
		e := entry{Issuer: issuer}
		switch {
		case issuer.Key != nil:
		case issuer.Issuer == "":
			err = errors.New("issuer: give the iss of the issuer's tokens")
		default:
			e.outside, err = trust.NewOutside(issuer, spec.Name, remote)
		}
		if err != nil {
			return fmt.Errorf("spec.issuers[%d].%w", i, err)
		}
		c.entries = append(c.entries, e)
	}
	return nil
}

func (c *compiled) readBinding(spec *bundle.Policy) error {
	c.bindingRequired, c.singleUse, c.maxAge, c.leeway = spec.BindingRequired, spec.SingleUse, spec.MaxAge, spec.Leeway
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

func (c *compiled) readClaims(spec *bundle.Policy) (err error) {
	for i, text := range spec.RequiredClaims {
		path, err := claimpath.Parse(text, &c.patterns)
		if err != nil {
			return fmt.Errorf("spec.requiredClaims[%d]: %w", i, err)
		}
		c.required = append(c.required, path)
	}
	if spec.Rule != "" {
		if c.rule, err = rule.Compile(spec.Rule, &c.patterns, ruleVariables...); err != nil {
			return fmt.Errorf("spec.rule: %w", err)
		}
	}
	return nil
}
