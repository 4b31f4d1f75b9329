// Package pattern compiles the regular expressions of paths and rules, and says
// what they cost before they run.
package pattern

import (
	"errors"
	"regexp"
	"regexp/syntax"
	"strings"
)

// Size returns about how many instructions an expression compiles to. Matching
// takes up to that many steps for each byte of text. It does not compile it.
func Size(expression string) (int, error) {
	tree, err := syntax.Parse(expression, syntax.Perl)
	if err != nil {
		return 0, errSyntax
	}
	return size(tree), nil
}

var errSyntax = errors.New("it is not a regular expression")

// size cannot overflow, since the parser refuses repeats that multiply past 1000.
func size(tree *syntax.Regexp) int {
	total := 1
	if tree.Op == syntax.OpLiteral {
		total = len(tree.Rune)
	}
	for _, sub := range tree.Sub {
		total += size(sub)
	}
	if tree.Op == syntax.OpRepeat {
		total *= max(tree.Min, tree.Max, 1)
	}
	return total
}

// CompileIRegexp compiles an expression as JSONPath reads it (RFC 9485), where a
// dot matches neither a line feed nor a carriage return. If whole is set, it must
// match all of a text.
func CompileIRegexp(expression string, whole bool) (*regexp.Regexp, error) {
	if _, err := Size(expression); err != nil { // or a stray ) would escape the group below
		return nil, err
	}
	text, err := narrowDots(expression)
	if err != nil {
		return nil, err
	}
	if whole {
		text = `\A(?:` + text + `)\z`
	}
	compiled, err := regexp.Compile(text)
	if err != nil {
		return nil, errSyntax
	}
	return compiled, nil
}

// narrowDots writes each dot outside a class as a class without line ends. It refuses
// Go's further ways to quote a dot, which RFC 9485 does not have.
func narrowDots(expression string) (string, error) {
	var out []byte
	inClass := false
	for i := 0; i < len(expression); i++ {
		switch c, rest := expression[i], expression[i:]; {
		case strings.HasPrefix(rest, `\Q`):
			return "", errors.New(`it has \Q; put a backslash before each special character instead`)
		case c == '\\' && len(rest) > 1:
			i++
			out = append(out, c, expression[i])
		case inClass && c == '[', strings.HasPrefix(rest, "[]"), strings.HasPrefix(rest, "[^]"):
			return "", errors.New("it has a bracket inside a class; put a backslash before it")
		case c == '.' && !inClass:
			out = append(out, `[^\n\r]`...)
		default:
			inClass = c == '[' || inClass && c != ']'
			out = append(out, c)
		}
	}
	return string(out), nil
}
