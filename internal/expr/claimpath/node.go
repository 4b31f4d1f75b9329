package claimpath

import (
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// A Node is a value with its place among the claims.
type Node struct {
	Parent   *Node
	Name     string // of an object's member
	Index    int    // of an array's element; -1 otherwise
	Value    any
	Children []*Node // members sorted by name, or elements in order

	weight int // about the cost of reading Value
}

// NewTree returns the root node of a value of package jsonvalue.
func NewTree(value any) *Node { return newNode(nil, "", -1, value) }

func newNode(parent *Node, name string, index int, value any) *Node {
	n := &Node{Parent: parent, Name: name, Index: index, Value: value, weight: walkCost + len(name)}
	switch v := value.(type) {
	case string:
		n.weight += len(v)
	case json.Number:
		n.weight += len(v)
	case map[string]any:
		for _, member := range slices.Sorted(maps.Keys(v)) {
			n.Children = append(n.Children, newNode(n, member, -1, v[member]))
		}
	case []any:
		for i, element := range v {
			n.Children = append(n.Children, newNode(n, "", i, element))
		}
	}
	for _, child := range n.Children {
		n.weight += child.weight
	}
	return n
}

// IsObject reports whether n holds an object.
func (n *Node) IsObject() bool { _, ok := n.Value.(map[string]any); return ok }

// IsArray reports whether n holds an array.
func (n *Node) IsArray() bool { _, ok := n.Value.([]any); return ok }

// Member follows names down from n. It returns nil if one is absent.
func (n *Node) Member(names ...string) *Node {
	for _, name := range names {
		i, found := slices.BinarySearchFunc(n.Children, name, func(c *Node, name string) int { return strings.Compare(c.Name, name) })
		if !found || !n.IsObject() {
			return nil
		}
		n = n.Children[i]
	}
	return n
}

// Walk visits n and all below it, parents first.
func (n *Node) Walk(visit func(*Node)) {
	visit(n)
	for _, child := range n.Children {
		child.Walk(visit)
	}
}

var bareName = regexp.MustCompile(`^[A-Za-z_@][A-Za-z0-9_@#-]*$`)

// String returns the shortest path that selects n, such as roles[0].
func (n *Node) String() string {
	if n.Parent == nil {
		return "$"
	}
	return string(n.appendPath(nil))
}

func (n *Node) appendPath(out []byte) []byte {
	if n.Parent.Parent != nil {
		out = n.Parent.appendPath(out)
	}
	switch {
	case n.Index >= 0:
		return append(strconv.AppendInt(append(out, '['), int64(n.Index), 10), ']')
	case !bareName.MatchString(n.Name):
		return append(appendQuoted(append(out, '['), n.Name), ']')
	case len(out) > 0:
		out = append(out, '.')
	}
	return append(out, n.Name...)
}

func appendQuoted(out []byte, name string) []byte {
	out = append(out, '\'')
	for _, r := range name {
		switch {
		case r == '\'' || r == '\\':
			out = append(out, '\\', byte(r))
		case unicode.IsControl(r):
			out = fmt.Appendf(out, `\u%04x`, r)
		default:
			out = append(out, string(r)...)
		}
	}
	return append(out, '\'')
}
