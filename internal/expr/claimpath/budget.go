package claimpath

import (
	"fmt"
	"math"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
)

// Costs are in units of about a nanosecond.
const (
	maxCost   = 3e8
	nodeCost  = 100
	walkCost  = 10 // to pass a node
	matchCost = 10 // for each instruction and byte
)

// A Budget bounds the work of the paths that share it. The zero value is full.
type Budget struct {
	// Patterns is for paths that are parsed for this one task.
	Patterns pattern.Budget
	spent    float64
}

func (b *Budget) spend(cost float64) error {
	if b.spent += cost; b.spent > maxCost {
		return fmt.Errorf("its cost is %w for paths; use fewer or simpler filters and wildcards", ErrLimit)
	}
	return nil
}

// filterCost returns an upper estimate of what a filter costs on one node. The
// evaluator cannot be stopped once it runs, so the estimate comes from the text.
func filterCost(filter string, regexSize int, root *Node) func(*Node) float64 {
	code := withoutStrings("[" + filter + "]")
	factor := float64(1 + strings.Count(code, "@") + strings.Count(code, "$"))
	if strings.ContainsAny(code, "*:") || strings.Count(code, "?") > 1 {
		factor *= 20
	}
	if strings.Contains(code, "..") {
		factor *= 64
	}
	for _, bracket := range strings.Split(code, "[")[2:] { // a union repeats all that follows it
		inside, _, _ := strings.Cut(bracket, "]")
		factor *= float64(1 + strings.Count(inside, ","))
	}
	if strings.Count(code, "?") > 1 {
		factor *= math.Pow(2, float64(strings.Count(code, ",")))
	}

	fixed := float64(nodeCost + len(filter))
	factor *= float64(1 + matchCost*regexSize)
	if strings.Contains(code, "$") {
		whole := math.Pow(float64(root.weight), float64(strings.Count(code, "?")))
		return func(*Node) float64 { return fixed + factor*whole }
	}
	if strings.Count(code, "?") > 1 {
		return func(n *Node) float64 { return (fixed + factor) * float64(n.weight) }
	}
	return func(n *Node) float64 { return fixed + factor*float64(n.weight) }
}
