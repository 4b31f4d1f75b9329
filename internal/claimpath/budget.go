package claimpath

import (
	"fmt"
	"math"
	"regexp"
	"strings"
)

// Costs are in units of about a nanosecond.
const (
	maxCost   = 3e8
	nodeCost  = 100
	regexCost = 200 // to compile, for each character
)

// A Budget bounds the work of the paths that share it. The zero value is full.
type Budget struct{ spent float64 }

func (b *Budget) spend(cost float64) error {
	if b.spent += cost; b.spent > maxCost {
		return fmt.Errorf("its cost is %w for paths; use fewer or simpler filters and wildcards", ErrLimit)
	}
	return nil
}

var (
	regexCall    = regexp.MustCompile(`(match|search)\(`)
	literalRegex = regexp.MustCompile(`(match|search)\([^,]*,\s*['"]`)
)

// filterCost returns an upper estimate of what a filter costs on one node. The
// evaluator cannot be stopped once it runs, so the estimate comes from the text.
func filterCost(filter string, root *Node) func(*Node) float64 {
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
	if calls := len(regexCall.FindAllString(code, -1)); calls > 0 {
		size := float64(len(filter))
		if strings.Contains(filter, "{") { // a counted repeat is unrolled
			size *= 100
		}
		if len(literalRegex.FindAllString(code, -1)) < calls { // a claim is the pattern
			size = float64(root.weight) * 100
		}
		factor *= size
		fixed += regexCost * size
	}
	if strings.Contains(code, "$") {
		whole := math.Pow(float64(root.weight), float64(strings.Count(code, "?")))
		return func(*Node) float64 { return fixed + factor*whole }
	}
	if strings.Count(code, "?") > 1 {
		return func(n *Node) float64 { return (fixed + factor) * float64(n.weight) }
	}
	return func(n *Node) float64 { return fixed + factor*float64(n.weight) }
}
