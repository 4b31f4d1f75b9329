package policy

import (
	"slices"
	"sync"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/rule"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An Outline says what a policy's verdicts depend on. It serves sdjwt check, and gives no verdict.
type Outline struct {
	// Reads are the names that lead to each claim that the policy may read, with all below
	// it. One with no names stands for every claim. What a format always shows is left out.
	Reads    [][]string
	Required []*claimpath.Path
	// TrialFault is why trialRule does not compile, or nil.
	TrialFault error

	rule  *rule.Rule
	parts func() *rule.Parts
}

// Outline returns the error of [Check] for a policy that refuses every call.
func (p *Policy) Outline() (*Outline, error) {
	if p.invalid != nil {
		return nil, p.invalid
	}
	o := &Outline{Required: p.required, TrialFault: p.trialFault, rule: p.rule}
	o.parts = sync.OnceValue(func() *rule.Parts { return rule.Split(p.source.Rule, ruleVariables...) })
	for _, path := range p.paths() {
		o.Reads = append(o.Reads, path.Reach())
	}
	for _, r := range []*rule.Rule{p.rule, p.trial} {
		for _, path := range r.Paths() {
			if path[0] == "claims" {
				o.Reads = append(o.Reads, path[1:])
			}
		}
	}
	if slices.ContainsFunc(p.entries, func(e entry) bool { return len(e.Namespaces) > 0 }) {
		o.Reads = append(o.Reads, []string{"sub"})
	}
	slices.SortFunc(o.Reads, slices.Compare)
	o.Reads = slices.CompactFunc(o.Reads, slices.Equal)
	return o, nil
}

func (c *compiled) paths() []*claimpath.Path {
	paths := slices.Clone(c.required)
	for _, header := range c.headers {
		paths = append(paths, header.path)
	}
	for _, claim := range c.logged {
		paths = append(paths, claim.path)
	}
	if c.user != nil {
		paths = append(paths, c.user.name, c.user.groups)
	}
	return slices.DeleteFunc(paths, func(path *claimpath.Path) bool { return path == nil })
}

// RuleIsOpen reports whether the rule may hold and may fail, as the values at some of its paths vary.
func (o *Outline) RuleIsOpen(claims sdjwt.Claims, issuer *trust.Identity, call *Call, unknown func(path []string) bool) bool {
	if !slices.ContainsFunc(o.rule.Paths(), unknown) {
		return false
	}
	request, err := call.valueFor(o.rule)
	mayHold, mayFail := o.parts().Outcomes(map[string]any{"claims": claims, "issuer": issuer.Description, "object": nil, "request": request}, unknown)
	return err == nil && mayHold && mayFail
}
