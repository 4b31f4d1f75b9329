package claimpath

import (
	"slices"
	"strings"

	"github.com/theory/jsonpath/spec"
)

// Reach returns the names that lead to the one claim outside which the path reads nothing. With
// no names, it may read any claim.
func (p *Path) Reach() (names []string) {
	if p.selects(func(s spec.Selector) bool { return isFilter(s) && strings.Contains(s.String(), "$") }) {
		return nil
	}
	for _, segment := range p.segments {
		name, ok := segment.Selectors()[0].(spec.Name)
		if !ok || !isSingular(segment) {
			break
		}
		names = append(names, string(name))
	}
	return names
}

// DependsOnValues reports whether what the path selects depends on more than the names of claims.
func (p *Path) DependsOnValues() bool {
	return p.selects(func(s spec.Selector) bool {
		_, isName := s.(spec.Name)
		_, isWildcard := s.(spec.WildcardSelector)
		return !isName && !isWildcard
	})
}

func (p *Path) selects(by func(spec.Selector) bool) bool {
	return slices.ContainsFunc(p.segments, func(segment *spec.Segment) bool { return slices.ContainsFunc(segment.Selectors(), by) })
}

func isFilter(s spec.Selector) bool { _, ok := s.(*spec.FilterSelector); return ok }
