package rule

import (
	"slices"

	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"
	"github.com/google/cel-go/parser"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
)

// Parts are a rule that was taken apart at its && and ||, so that it can be judged
// while some of what it reads is unknown. They serve explanations, and no verdict.
type Parts struct {
	operator string
	operands []*Parts
	whole    *Rule // of a part with no operator; nil if that does not compile alone
}

// Split takes apart a source that [Compile] has accepted.
func Split(source string, variables ...string) *Parts {
	env, err := cel.NewEnv(cel.OptionalTypes(), cel.EnableMacroCallTracking())
	if err != nil {
		return &Parts{}
	}
	parsed, issues := env.Parse(source)
	if issues.Err() != nil {
		return &Parts{}
	}
	return split(parsed.NativeRep().Expr(), parsed.NativeRep().SourceInfo(), variables)
}

func split(e ast.Expr, info *ast.SourceInfo, variables []string) *Parts {
	p := new(Parts)
	if name := e.AsCall().FunctionName(); name == operators.LogicalAnd || name == operators.LogicalOr {
		p.operator = name
		for _, operand := range e.AsCall().Args() {
			p.operands = append(p.operands, split(operand, info, variables))
		}
	} else if source, err := parser.Unparse(e, info); err == nil {
		p.whole, _ = Compile(source, new(pattern.Budget), variables...) // nil counts as unknown
	}
	return p
}

// Outcomes reports whether the rule may hold, and whether it may fail, for some values of the
// paths that are unknown. It errs towards true.
func (p *Parts) Outcomes(variables map[string]any, unknown func(path []string) bool) (mayHold, mayFail bool) {
	if p.operator == "" {
		if p.whole == nil || slices.ContainsFunc(p.whole.Paths(), unknown) {
			return true, true
		}
		holds := p.whole.Check(variables) == nil
		return holds, !holds
	}
	all := p.operator == operators.LogicalAnd
	mayHold, mayFail = all, !all
	for _, operand := range p.operands {
		if holds, fails := operand.Outcomes(variables, unknown); all {
			mayHold, mayFail = mayHold && holds, mayFail || fails
		} else {
			mayHold, mayFail = mayHold || holds, mayFail && fails
		}
	}
	return mayHold, mayFail
}
