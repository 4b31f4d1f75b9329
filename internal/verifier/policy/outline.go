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
	Reads [][]string
	// Decides are those of Reads whose absence can refuse a call.
	Decides  [][]string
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
	deciding, others := slices.Clone(p.required), []*claimpath.Path{}
	if p.user != nil {
		deciding = append(deciding, p.user.name, p.user.groups)
	}
	for _, header := range p.headers {
		others = append(others, header.path)
	}
	for _, claim := range p.logged {
		others = append(others, claim.path)
	}
	o.Decides = reach(deciding, p.rule)
	if slices.ContainsFunc(p.entries, func(e entry) bool { return len(e.Namespaces) > 0 }) {
		o.Decides = append(o.Decides, []string{"sub"})
	}
	o.Decides, o.Reads = distinct(o.Decides), distinct(append(reach(others, p.trial), o.Decides...))
	return o, nil
}

// reach returns the names that lead to the claims which some paths and a rule read. Each may be nil.
func reach(paths []*claimpath.Path, r *rule.Rule) (reads [][]string) {
	for _, path := range paths {
		if path != nil {
			reads = append(reads, path.Reach())
		}
	}
	for _, path := range r.Paths() {
		if path[0] == "claims" {
			reads = append(reads, path[1:])
		}
	}
	return reads
}

func distinct(reads [][]string) [][]string {
	slices.SortFunc(reads, slices.Compare)
	return slices.CompactFunc(reads, slices.Equal)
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
