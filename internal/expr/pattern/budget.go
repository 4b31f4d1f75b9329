package pattern

import (
	"errors"
	"regexp"
	"regexp/syntax"
)

// MaxCost bounds the expressions of one policy, key, credential or presentation
// together. The unit is a byte of compiled program.
const MaxCost = 8 << 20

const (
	instructionCost = 200
	rangeCost       = 16
	// Go gives each instruction of an anchored program its own copy of the ranges
	// that may come next, unless the program is longer than this.
	maxCopies = 1000
	// foldCost stands for time: to ignore case, the parser visits each character of a range.
	foldCost = MaxCost / 32
)

var (
	ignoresCase = regexp.MustCompile(`\(\?[a-zA-Z-]*i`)
	wideRange   = regexp.MustCompile(`-(\\x\{|[^\x00-\x7f])`)
)

// ErrCost reports that a [Budget] is spent.
var ErrCost = errors.New(`the regular expressions together are too large; use + or * in place of a count like {1,900}, above all after a class like \p{L}`)

// A Budget bounds what the expressions that share it take to compile. The zero
// value is full.
type Budget struct{ spent int }

// Spend pays for an expression before it is compiled.
func (b *Budget) Spend(expression string) error {
	if b.spent += Cost(expression); b.spent > MaxCost {
		return ErrCost
	}
	return nil
}

// Spent returns what the expressions have cost so far.
func (b *Budget) Spent() int { return b.spent }

// Cost returns an upper estimate of what an expression takes to compile.
func Cost(expression string) (cost int) {
	if ignoresCase.MatchString(expression) {
		cost = foldCost * len(wideRange.FindAllStringIndex(expression, -1))
	}
	if cost > MaxCost {
		return cost
	}
	tree, err := syntax.Parse(expression, syntax.Perl)
	if err != nil {
		return cost // compiling it fails as early
	}
	instructions := 2*size(tree) + 4 // with two anchors
	return cost + instructions*instructionCost + (1+min(instructions, maxCopies))*ranges(tree)*rangeCost
}

// ranges counts the ranges of characters that the parts of an expression can start with.
func ranges(tree *syntax.Regexp) (total int) {
	switch tree.Op {
	case syntax.OpCharClass:
		return len(tree.Rune) / 2
	case syntax.OpLiteral, syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		return 3 // the cases of a letter, or what lies around the ends of a line
	}
	for _, sub := range tree.Sub {
		total += ranges(sub)
	}
	return total
}
