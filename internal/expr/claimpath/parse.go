// Package claimpath selects claims by JSONPath (RFC 9535), at a bounded cost.
//
// The leading "$." is optional, and a name after a dot may hold any character
// but a dot or a bracket.
package claimpath

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/theory/jsonpath"
	"github.com/theory/jsonpath/spec"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
)

// MaxLength is the most characters in a path.
const MaxLength = 512

// ErrLimit marks a path that is too long or too costly.
var ErrLimit = errors.New("past the limit")

// A Path is a parsed path. It is safe for concurrent use.
type Path struct {
	text     string
	segments []*spec.Segment
	regexes  regexes
}

// String returns the path as it was typed.
func (p *Path) String() string { return p.text }

// Parse reads a path, and pays for its regular expressions from a budget.
func Parse(text string, patterns *pattern.Budget) (*Path, error) {
	if utf8.RuneCountInString(text) > MaxLength {
		return nil, fmt.Errorf("a path is %w of %d characters", ErrLimit, MaxLength)
	}
	if strings.Count(withoutStrings(text), "..") > 1 {
		return nil, fmt.Errorf("path %q is %w of one \"..\"", text, ErrLimit)
	}
	standard, err := standardize(text)
	if err != nil {
		return nil, fmt.Errorf("path %q: %w", text, err)
	}
	p := &Path{text: text, regexes: regexes{budget: patterns}}
	parsed, err := jsonpath.NewParser(jsonpath.WithRegistry(p.regexes.functions())).Parse(standard)
	if p.regexes.refusal != nil {
		return nil, fmt.Errorf("path %q is %w: %w", text, ErrLimit, p.regexes.refusal)
	}
	if err != nil {
		return nil, fmt.Errorf("path %q is not JSONPath (read as %q: %w); write it like address.city, roles[*] or ['k8s.io']", text, standard, err)
	}
	p.segments = parsed.Query().Segments()
	return p, nil
}

// Exact reports whether the path has only names and indices, so that it spells
// out all that it selects.
func (p *Path) Exact() bool {
	for _, segment := range p.segments {
		if segment.IsDescendant() || slices.ContainsFunc(segment.Selectors(), func(s spec.Selector) bool { return !picksOne(s) }) {
			return false
		}
	}
	return true
}

// StartsWithFilter reports whether the path filters the members of "$" itself.
func (p *Path) StartsWithFilter() bool {
	return len(p.segments) > 0 && !p.segments[0].IsDescendant() && slices.ContainsFunc(p.segments[0].Selectors(), isFilter)
}

// standardize adds the root and puts each dotted name in brackets.
func standardize(text string) (string, error) {
	switch {
	case text == "":
		return "", errors.New("it is empty; name a claim")
	case text == "$" || strings.HasPrefix(text, "$.") || strings.HasPrefix(text, "$["):
		text = text[1:]
	case text[0] != '[' && !strings.HasPrefix(text, ".."):
		text = "." + strings.TrimPrefix(text, ".")
	}
	out, masked := []byte("$"), withoutStrings(text)
	for i := 0; i < len(text); {
		end := i + 1
		if text[i] != '.' {
			for depth := 1; depth > 0 && end < len(text); end++ {
				depth += bracketStep[masked[end]]
			}
			out, i = append(out, text[i:end]...), end
			continue
		}
		if strings.HasPrefix(text[i:], "..") {
			out, i, end = append(out, ".."...), i+1, end+1
			if strings.HasPrefix(text[end:], "[") {
				i = end
				continue
			}
		}
		for end < len(text) && text[end] != '.' && text[end] != '[' {
			end++
		}
		selector, err := selectorFor(text[i+1 : end])
		if err != nil {
			return "", err
		}
		out, i = fmt.Appendf(out, "[%s]", selector), end
	}
	return string(out), nil
}

var bracketStep = map[byte]int{'[': 1, ']': -1}

func selectorFor(name string) ([]byte, error) {
	switch {
	case strings.Contains(name, "]"):
		return nil, errors.New("a ] has no [ before it")
	case name == "":
		return nil, errors.New("a dot has no name after it")
	case name == "*":
		return []byte(name), nil
	}
	return jsonvalue.Marshal(name)
}

// withoutStrings blanks what stands between quotes inside brackets.
func withoutStrings(text string) string {
	out := []byte(text)
	var quote byte
	for i, depth := 0, 0; i < len(out); i++ {
		switch c := out[i]; {
		case quote == 0 && depth > 0 && (c == '\'' || c == '"'):
			quote = c
		case quote == 0:
			depth += bracketStep[c]
		case c == quote:
			quote = 0
		default:
			out[i] = ' '
			if c == '\\' && i+1 < len(out) {
				i++
				out[i] = ' '
			}
		}
	}
	return string(out)
}
