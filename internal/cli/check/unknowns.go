package check

import (
	"maps"
	"slices"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An unknown is a claim whose value is a stand-in.
type unknown struct {
	why Finding
	// shapeless says that not even the names in it are known.
	shapeless bool
}

// unknowns are top-level claims by their names.
type unknowns map[string]*unknown

// first returns one that passes a test, the same each time, or nil.
func (u unknowns) first(test func(name string, claim *unknown) bool) *unknown {
	for _, name := range slices.Sorted(maps.Keys(u)) {
		if test(name, u[name]) {
			return u[name]
		}
	}
	return nil
}

// within returns one that a reader of the claim at path may meet, or nil. In a W3C credential
// the claims lie below the top, so there any step of the path may name one.
func (u unknowns) within(path []string) *unknown {
	inDataModel := len(path) > 0 && (path[0] == "vc" || path[0] == "credentialSubject")
	return u.first(func(name string, _ *unknown) bool {
		return len(path) == 0 || path[0] == name || inDataModel && (slices.Contains(path, name) || len(path) == 1 || path[len(path)-1] == "credentialSubject")
	})
}

// deciding returns one whose value may decide whether a path selects anything, or nil.
func (u unknowns) deciding(path *claimpath.Path) *unknown {
	reach := path.Reach()
	return u.first(func(name string, claim *unknown) bool {
		goesInside := !path.Exact() || len(reach) > 0 && reach[len(reach)-1] != name
		return unknowns{name: claim}.within(reach) != nil && (path.DependsOnValues() || claim.shapeless && goesInside)
	})
}

// among leaves out those that a presentation withholds.
func (u unknowns) among(shown sdjwt.Claims) unknowns {
	found := maps.Clone(u)
	maps.DeleteFunc(found, func(name string, _ *unknown) bool {
		return !slices.ContainsFunc(basesOf(claimpath.NewTree(shown)), func(base *claimpath.Node) bool { return base.Member(name) != nil })
	})
	return found
}

// basesOf returns where claims may stand: at the top, and in a W3C credential's subject.
func basesOf(root *claimpath.Node) []*claimpath.Node {
	bases := []*claimpath.Node{root, root.Member("vc"), root.Member("vc", "credentialSubject"), root.Member("credentialSubject")}
	return slices.DeleteFunc(bases, func(base *claimpath.Node) bool { return base == nil })
}
