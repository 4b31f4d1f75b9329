package policy

import (
	"cmp"
	"slices"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
)

// namespaceBudget bounds the regular expressions of all policies of one namespace.
const namespaceBudget = 4 * pattern.MaxCost

// BudgetFault is the fault of a policy that its namespace's budget has no room for.
const BudgetFault = "spec: with those of the namespace's older policies, its regular expressions are past the limit of 32 MiB; " +
	`use + or * in place of a count like {1,900}, above all after a class like \p{L}, or delete a policy`

// A Charge is what one policy asks of its namespace's budget.
type Charge struct {
	Name    string
	Created int64
	Cost    int
}

// ChargeOf compiles a policy to learn its charge. One that does not compile costs nothing.
func ChargeOf(spec *bundle.Policy) Charge {
	c, _ := compile(spec, nil)
	return c.charge(spec)
}

func (c *compiled) charge(spec *bundle.Policy) Charge {
	charge := Charge{Name: spec.Name.Name, Created: spec.Created}
	if c != nil {
		charge.Cost = c.patterns.Spent()
	}
	return charge
}

// PastBudget names the policies of one namespace that find no room. The oldest go first, so
// that every verifier and the controller agree, in whichever order they heard of them.
func PastBudget(charges []Charge) (names []string) {
	left := namespaceBudget
	for _, charge := range slices.SortedFunc(slices.Values(charges), func(a, b Charge) int {
		return cmp.Or(cmp.Compare(a.Created, b.Created), cmp.Compare(a.Name, b.Name))
	}) {
		if charge.Cost > left {
			names = append(names, charge.Name)
		} else {
			left -= charge.Cost
		}
	}
	return names
}

// rebudget returns p, and the policies that gain or lose their room when p has that name.
func (t *tenant) rebudget(name string, p *Policy) (changes map[string]*Policy) {
	changes = map[string]*Policy{}
	var costly []*Policy
	var charges []Charge
	if p != nil {
		changes[name] = p
		costly, charges = []*Policy{p}, []Charge{p.charge}
	}
	for _, other := range t.policies {
		if other.charge.Cost > 0 && other.Name.Name != name {
			costly, charges = append(costly, other), append(charges, other.charge)
		}
	}
	past := PastBudget(charges)
	for _, old := range costly {
		if isPast := slices.Contains(past, old.Name.Name); isPast != (old.source != old.spec) {
			next := *old
			if next.source = old.spec; isPast {
				next.source = new(*old.spec)
				next.source.Fault = BudgetFault
			}
			next.compiled, next.invalid = compile(next.source, t.remote)
			changes[next.Name.Name] = &next
		}
	}
	return changes
}
