package pattern_test

import (
	"regexp"
	"regexp/syntax"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
)

func TestCompileIRegexp(t *testing.T) {
	for _, c := range []struct {
		expression, text string
		whole, want      bool
	}{
		{"a|b", "a", true, true},
		{"a|b", "ax", true, false},
		{"a|b", "ax", false, true},
		{"a.", "aé", true, true},
		{"a.", "a\r", true, false},
		{"a[.]", "ax", true, false},
		{`a\.`, "a.", true, true},
		{`[\[\].]+.`, "[].x", true, true},
		{`\\Q.`, `\Qx`, true, true},
	} {
		compiled, err := pattern.CompileIRegexp(c.expression, c.whole)
		if err != nil || compiled.MatchString(c.text) != c.want {
			t.Errorf("%+v: %v", c, err)
		}
	}
	if _, err := pattern.CompileIRegexp("a)|(b", true); err == nil {
		t.Error("a stray ) escaped the anchors")
	}
}

func TestGosFurtherWaysToQuoteADotAreRefused(t *testing.T) {
	for expression, want := range map[string]string{
		"[].0]":        "a bracket inside a class",
		"[^].0]":       "a bracket inside a class",
		"[[:alpha:].]": "a bracket inside a class",
		`\Q.\E`:        `it has \Q`,
	} {
		if _, err := pattern.CompileIRegexp(expression, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", expression, err, want)
		}
	}
}

// FuzzSize checks that the estimate is never far below the compiled program.
func FuzzSize(f *testing.F) {
	for _, seed := range []string{"", "abc", "(a|b){100}", "(a{10}){10,}", `\pL+?`, "(a*)*"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, expression string) {
		size, err := pattern.Size(expression)
		if err != nil || size > 10_000 {
			return
		}
		tree, _ := syntax.Parse(expression, syntax.Perl)
		if program, err := syntax.Compile(tree.Simplify()); err != nil || len(program.Inst) > 2*size+2 {
			t.Fatalf("estimated %d, compiled %v (%v)", size, program, err)
		}
	})
}

// FuzzCompileIRegexp checks that on a text of one line, an expression matches as it
// does in Go.
func FuzzCompileIRegexp(f *testing.F) {
	for _, seed := range []string{"a|b.", `[.\]]+\.`, "[^a].", `\p{L}*?`} {
		f.Add(seed, "b.")
	}
	f.Fuzz(func(t *testing.T, expression, text string) {
		if strings.ContainsAny(text, "\r\n") || new(pattern.Budget).Spend(expression) != nil {
			return
		}
		reference, invalid := regexp.Compile(expression)
		for _, whole := range []bool{false, true} {
			compiled, err := pattern.CompileIRegexp(expression, whole)
			if err != nil {
				continue
			}
			if invalid != nil {
				t.Fatal("it compiles only here")
			}
			reference.Longest()
			found := reference.FindStringIndex(text)
			if want := found != nil && (!whole || found[1]-found[0] == len(text)); compiled.MatchString(text) != want {
				t.Fatalf("whole %t: %s does not give %t", whole, compiled, want)
			}
		}
	})
}
