package claimpath

import (
	"fmt"

	"github.com/theory/jsonpath/spec"
)

// A Selection is what a path found.
type Selection struct {
	// Nodes are the matches, each once.
	Nodes []*Node
	// Named is the node that the path's leading names and indices lead to.
	Named *Node
	// Ranged are the containers that a final wildcard, slice or filter ran over.
	Ranged []*Node
	// Missed is set when a name or an index matched nothing, or a wildcard met
	// no container. An empty container is no miss.
	Missed bool
}

// Select runs the path with root as "$". All paths of one task share a budget.
func (p *Path) Select(root *Node, budget *Budget) (Selection, error) {
	s := Selection{Nodes: []*Node{root}, Named: root}
	leading := true
	r := run{root: root, budget: budget, regexSize: p.regexes.size}
	for _, segment := range p.segments {
		if err := s.step(segment, r); err != nil {
			return Selection{}, fmt.Errorf("path %q: %w", p.text, err)
		}
		if leading = leading && isSingular(segment) && len(s.Nodes) == 1; leading {
			s.Named = s.Nodes[0]
		}
	}
	return s, nil
}

// A run is what the steps of one selection share.
type run struct {
	root      *Node
	budget    *Budget
	regexSize int
}

func isSingular(segment *spec.Segment) bool {
	return !segment.IsDescendant() && len(segment.Selectors()) == 1 && picksOne(segment.Selectors()[0])
}

func picksOne(selector spec.Selector) bool {
	_, isName := selector.(spec.Name)
	_, isIndex := selector.(spec.Index)
	return isName || isIndex
}

func (s *Selection) step(segment *spec.Segment, r run) error {
	hadInput := len(s.Nodes) > 0
	var containers []*Node
	passed := 0
	keep := func(n *Node) {
		passed++
		if n.IsObject() || n.IsArray() {
			containers = append(containers, n)
		}
	}
	for _, n := range s.Nodes {
		if segment.IsDescendant() {
			n.Walk(keep) // only one segment descends, so these trees do not overlap
		} else {
			keep(n)
		}
	}
	if err := r.budget.spend(walkCost * float64(passed)); err != nil {
		return err
	}

	s.Nodes, s.Ranged = nil, nil
	seen := map[*Node]bool{}
	for _, selector := range segment.Selectors() {
		found, err := r.pick(selector, containers)
		if err != nil {
			return err
		}
		if hadInput && (len(containers) == 0 || picksOne(selector) && len(found) == 0) {
			s.Missed = true
		}
		if !picksOne(selector) {
			s.Ranged = containers
		}
		for _, n := range found {
			if !seen[n] {
				seen[n], s.Nodes = true, append(s.Nodes, n)
			}
		}
	}
	return nil
}

func (r run) pick(selector spec.Selector, containers []*Node) (found []*Node, _ error) {
	if filter, ok := selector.(*spec.FilterSelector); ok {
		return r.pickByFilter(filter, containers)
	}
	for _, n := range containers {
		switch s := selector.(type) {
		case spec.WildcardSelector:
			found = append(found, n.Children...)
		case spec.Name:
			if member := n.Member(string(s)); member != nil {
				found = append(found, member)
			}
		default:
			for _, element := range s.SelectLocated(n.Value, nil, nil) {
				found = append(found, n.Children[element.Path[0].(spec.Index)])
			}
		}
	}
	return found, r.budget.spend(nodeCost * float64(len(containers)+len(found)))
}

func (r run) pickByFilter(filter *spec.FilterSelector, containers []*Node) (found []*Node, _ error) {
	cost := filterCost(filter.String(), r.regexSize, r.root)
	for _, n := range containers {
		for _, child := range n.Children {
			if err := r.budget.spend(cost(child)); err != nil {
				return nil, err
			}
			if filter.Eval(child.Value, r.root.Value) {
				found = append(found, child)
			}
		}
	}
	return found, nil
}
