package check

import (
	"reflect"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// shows returns what a verifier gets from a presentation of these paths.
func (c *caller) shows(disclose []string) (sdjwt.Claims, error) {
	presentation, err := c.credential.Present(sdjwt.PresentOptions{Disclose: disclose})
	if err != nil {
		return nil, err
	}
	shown, err := sdjwt.ReceiveUnverified(presentation, c.signer.settings.Format)
	if err != nil {
		return nil, err
	}
	return shown.Claims(), nil
}

// A sight is what a reader of one path finds. How far it got counts, since a rule tells an
// absent member from an absent parent.
type sight struct {
	depth  int
	absent bool
	value  any
}

func look(claims sdjwt.Claims, path []string) (s sight) {
	for s.value = claims; s.depth < len(path); s.depth++ {
		object, ok := s.value.(sdjwt.Claims)
		if !ok {
			break
		}
		if s.value, ok = object[path[s.depth]]; !ok {
			s.absent = true
			break
		}
	}
	return s
}

// isRead reports whether the policy reads a claim, a part of it or what holds it.
func (l *link) isRead(claim *claimpath.Node) bool {
	var names []string
	for n := claim; n.Parent != nil; n = n.Parent {
		if names = slices.Insert(names, 0, n.Name); n.Index >= 0 {
			names = nil // taking an element away moves the others
		}
	}
	return slices.ContainsFunc(l.judge.outline.Reads, func(read []string) bool {
		shared := min(len(read), len(names))
		return slices.Equal(read[:shared], names[:shared])
	})
}

// reviewDisclosure compares what the caller discloses with what the policy reads.
func (l *link) reviewDisclosure() (unneeded []string, notes []Finding) {
	unneeded = []string{}
	note := func(format string, args ...any) {
		notes = append(notes, l.caller.at(l.field+".disclose", format, args...))
	}
	if slices.ContainsFunc(l.judge.outline.Reads, func(read []string) bool { return len(read) == 0 }) {
		return unneeded, []Finding{l.judge.at("spec.rule", "PresentationPolicy %s takes all of claims, so there is no telling which it needs", l.judge.ID())}
	}
	root, kept := claimpath.NewTree(l.caller.credential.Claims()), l.service.Disclose
	for _, path := range l.disclose {
		selected := selectFrom(root, path)
		unread := slices.DeleteFunc(slices.Clone(selected), l.isRead)
		fewer := slices.DeleteFunc(slices.Clone(kept), func(text string) bool { return text == path.String() })
		switch {
		case len(unread) == len(selected) && len(fewer) < len(kept) && l.readsTheSame(fewer): // it may bring a claim that is read along
			unneeded, kept = append(unneeded, path.String()), fewer
		case !path.Exact():
			if names := l.hiddenAmong(unread); names != "" {
				note("%s also shows %s, which %s never reads", path, names, l.judge.ID())
			}
		}
	}
	if len(unneeded) > 0 {
		note("%s never reads %s", l.judge.ID(), strings.Join(unneeded, ", "))
	}
	outline := l.judge.outline
	if withheld, _ := l.lacking(outline.Reads); withheld != "" {
		note("%s reads %s, which disclose leaves out", l.judge.ID(), withheld)
	}
	// A misspelt header or log claim refuses no call, so nothing else would show it.
	unnoticed := slices.DeleteFunc(slices.Clone(outline.Reads), func(read []string) bool {
		return slices.ContainsFunc(outline.Decides, func(other []string) bool { return slices.Equal(read, other) })
	})
	if _, absent := l.lacking(unnoticed); absent != "" {
		note("%s reads %s for a header, its log or its trialRule, and the credential has no such claim", l.judge.ID(), absent)
	}
	return unneeded, notes
}

// selectFrom resolves a path as a holder does.
func selectFrom(root *claimpath.Node, path *claimpath.Path) []*claimpath.Node {
	for _, base := range basesOf(root) {
		if selection, err := path.Select(base, new(claimpath.Budget)); err == nil && !selection.Missed {
			return selection.Nodes
		}
	}
	return nil
}

func (l *link) readsTheSame(disclose []string) bool {
	shown, err := l.caller.shows(disclose)
	return err == nil && !slices.ContainsFunc(l.judge.outline.Reads, func(read []string) bool {
		return !reflect.DeepEqual(look(shown, read), look(l.shown, read))
	})
}

// hiddenAmong lists those of the claims that a caller could withhold.
func (l *link) hiddenAmong(claims []*claimpath.Node) string {
	if len(claims) == 0 {
		return ""
	}
	plain, _ := l.caller.shows(nil) // the longer list has worked
	root := claimpath.NewTree(plain)
	always := map[string]bool{}
	root.Walk(func(n *claimpath.Node) { always[n.String()] = true })
	var names []string
	for _, claim := range claims {
		if !always[claim.String()] {
			names = append(names, claim.String())
		}
	}
	return strings.Join(names, ", ")
}

// lacking lists what the policy reads and does not get: claims that the credential has, and others.
func (l *link) lacking(reads [][]string) (withheld, absent string) {
	var lists [2][]string
	for _, read := range reads {
		switch whole := look(l.caller.credential.Claims(), read); {
		case !look(l.shown, read).absent:
		case whole.absent:
			lists[1] = append(lists[1], strings.Join(read, "."))
		default:
			lists[0] = append(lists[0], strings.Join(read[:whole.depth], "."))
		}
	}
	return strings.Join(slices.Compact(lists[0]), ", "), strings.Join(lists[1], ", ")
}

func (l *link) describeLacking() string {
	var parts []string
	withheld, absent := l.lacking(l.judge.outline.Decides)
	if withheld != "" {
		parts = append(parts, "disclose leaves out "+withheld)
	}
	if absent != "" {
		parts = append(parts, "the credential has no "+absent)
	}
	return strings.Join(parts, ", and ")
}
