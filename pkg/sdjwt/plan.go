package sdjwt

import (
	"slices"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
)

type nodeSet map[*claimpath.Node]bool

// A plan says which claims of a payload to hide, and where decoys go.
type plan struct {
	rules  *rules
	root   *claimpath.Node
	hidden nodeSet
	decoys map[*claimpath.Node]int

	visible nodeSet // never hidden, nor is anything below
	frames  nodeSet // never hidden, but a wildcard hides their members
	ranged  nodeSet // containers that would hide a member if they had one
}

// maxDigests is more than fit in a token, and stops decoys early.
const maxDigests = MaxTokenSize / 43

func newPlan(claims Claims, format Format, o IssueOptions) (*plan, error) {
	r, err := format.rules()
	if err != nil {
		return nil, err
	}
	if err := r.checkOptions(o); err != nil {
		return nil, err
	}
	payload, err := r.layOut(claims, o)
	if err != nil {
		return nil, err
	}
	p := &plan{
		rules: r, root: claimpath.NewTree(payload), decoys: map[*claimpath.Node]int{},
		hidden: nodeSet{}, visible: nodeSet{}, frames: nodeSet{}, ranged: nodeSet{},
	}
	if err := checkClaims(p.root, 1); err != nil {
		return nil, err
	}
	if r.plain {
		if fault := r.checkPlainClaims(payload); fault != nil {
			return nil, badOption("Claims", "%s", fault.Message)
		}
	}
	p.markStructure()
	if err := p.choose(o.Disclosable, o.Plain); err != nil {
		return nil, err
	}
	if err := p.checkHidden(); err != nil {
		return nil, err
	}
	return p, p.placeDecoys(o.Decoys, o.PadTo)
}

func checkClaims(n *claimpath.Node, depth int) error {
	if isReserved(n.Name) {
		return badOption("Claims", "the name %s is reserved at every depth; rename that claim", n.Name)
	}
	if depth > MaxDepth && (n.IsObject() || n.IsArray()) {
		return badOption("Claims", "they nest %w of %d levels", errLimit, MaxDepth)
	}
	for _, child := range n.Children {
		if err := checkClaims(child, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func (p *plan) markStructure() {
	keep := func(parent *claimpath.Node, names ...string) {
		for _, name := range names {
			if n := parent.Member(name); n != nil {
				n.Walk(func(below *claimpath.Node) { p.visible[below] = true })
			}
		}
	}
	keep(p.root, alwaysVisible...)
	keep(p.root, p.rules.sealed...)
	bases := p.rules.bases(p.root)
	for _, base := range bases {
		p.frames[base] = true
	}
	if p.rules.dataModel {
		if subjects := bases[len(bases)-1]; subjects.IsArray() {
			for _, subject := range subjects.Children {
				p.frames[subject] = true
			}
		}
		body := p.root.Member(p.rules.body...)
		keep(body, structural...)
		if p.rules.didBased {
			keep(body, "id")
			if p.root.Member("sub") != nil {
				keep(bases[len(bases)-1], "id")
			}
		}
	}
}

// bases returns the nodes that a path may start from, outermost first: the
// payload, and in a W3C credential also vc and credentialSubject.
func (r *rules) bases(root *claimpath.Node) []*claimpath.Node {
	bases := []*claimpath.Node{root}
	if r.dataModel {
		for _, name := range append(slices.Clone(r.body), subjectMember) {
			if next := bases[len(bases)-1].Member(name); next != nil {
				bases = append(bases, next)
			}
		}
	}
	return bases
}

// find runs a path from the first base at which it misses nothing.
func find(option, text string, bases []*claimpath.Node, budget *claimpath.Budget) (s claimpath.Selection, exact bool, _ error) {
	path, err := claimpath.Parse(text, &budget.Patterns)
	if err != nil {
		return s, false, badOption(option, "%w", err)
	}
	if len(bases) > 1 && path.StartsWithFilter() { // it never misses, so it would judge the subject as one claim
		return s, false, badOption(option, "path %q starts with a filter; in a W3C credential, say where it applies, as in %s[?...]", text, subjectMember)
	}
	for _, base := range bases {
		if s, err = path.Select(base, budget); err != nil {
			return s, false, badOption(option, "%w", err)
		}
		if !s.Missed {
			return s, path.Exact(), nil
		}
	}
	return s, false, badOption(option, "path %q matches no claim; check its spelling, and write a name with dots like ['k8s.io']", text)
}

func (p *plan) choose(disclosable, plain []string) error {
	bases, budget := p.rules.bases(p.root), new(claimpath.Budget)
	staysVisible := func(n *claimpath.Node) bool { return p.visible[n] || p.frames[n] }
	chosen, excepted := nodeSet{}, nodeSet{}
	for _, path := range disclosable {
		s, exact, err := find("Disclosable", path, bases, budget)
		if err != nil {
			return err
		}
		if p.visible[s.Named] || exact && slices.ContainsFunc(s.Nodes, staysVisible) {
			return badOption("Disclosable", "path %q names a claim that must stay visible; remove the path", path)
		}
		p.add(chosen, s.Nodes)
		for _, n := range s.Ranged {
			p.ranged[n] = !p.visible[n]
		}
	}
	for _, path := range plain {
		s, _, err := find("Plain", path, bases, budget)
		if err != nil {
			return err
		}
		p.add(excepted, s.Nodes)
	}
	for n := range chosen {
		switch {
		case p.frames[n]:
			p.ranged[n] = n.IsObject()
		case !p.visible[n] && !excepted[n]:
			p.hidden[n] = true
		}
	}
	return nil
}

// add puts nodes in a set. A frame brings its parts along.
func (p *plan) add(set nodeSet, nodes []*claimpath.Node) {
	for _, n := range nodes {
		if !set[n] {
			if set[n] = true; p.frames[n] {
				p.add(set, n.Children)
			}
		}
	}
}

func (p *plan) insideHidden(n *claimpath.Node) bool {
	return n != nil && (p.hidden[n] || p.insideHidden(n.Parent))
}

// canHoldDigests reports whether the format lets this container hide a part.
func (p *plan) canHoldDigests(n *claimpath.Node) bool {
	return !p.rules.flatOnly || n.IsObject() && !p.insideHidden(n)
}

func (p *plan) checkHidden() (err error) {
	if len(p.hidden) > MaxDisclosures {
		return badOption("Disclosable", "the paths are %w of %d disclosures; hide larger parts whole", errLimit, MaxDisclosures)
	}
	p.root.Walk(func(n *claimpath.Node) {
		if err == nil && p.hidden[n] && !p.canHoldDigests(n.Parent) {
			err = badOption("Disclosable", "the format %s cannot hide an array's element or a part of a hidden claim, as %.200s is; hide it whole", p.rules.format, n)
		}
	})
	return err
}

func (p *plan) placeDecoys(count, padTo int) (err error) {
	if count == 0 && padTo == 0 {
		return nil
	}
	total := 0
	p.root.Walk(func(n *claimpath.Node) {
		hides := 0
		for _, child := range n.Children {
			if p.hidden[child] {
				hides++
			}
		}
		if err != nil || hides == 0 && !p.ranged[n] && n != p.root || !p.canHoldDigests(n) {
			return
		}
		if padTo > 0 && hides > padTo {
			err = badOption("PadTo", "%.200s hides %d claims, which is more than %d; raise it", n, hides, padTo)
			return
		}
		p.decoys[n] = min(max(count, padTo-hides), maxDigests+1)
		if total += p.decoys[n]; total > maxDigests {
			err = badOption("Decoys", "the token would be %w of 1 MiB; use fewer", errLimit)
		}
	})
	return err
}

// maxPathBytes bounds the hidden paths, each of which repeats its parents' names.
const maxPathBytes = 8 << 20

func (p *plan) hiddenPaths() ([]string, error) {
	paths, size := make([]string, 0, len(p.hidden)), 0
	p.root.Walk(func(n *claimpath.Node) {
		if p.hidden[n] && size <= maxPathBytes {
			path := n.String()
			paths, size = append(paths, path), size+len(path)
		}
	})
	if size > maxPathBytes {
		return nil, badOption("Disclosable", "the paths of the hidden claims are %w of 8 MiB; use shorter names", errLimit)
	}
	return paths, nil
}
