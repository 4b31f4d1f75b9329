package rule

import (
	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/overloads"
	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/common/types/ref"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
)

// payForPatterns charges for the literal patterns of a rule, which CEL compiles along
// with it.
func payForPatterns(parsed *ast.AST, budget *pattern.Budget) error {
	for _, call := range ast.MatchDescendants(ast.NavigateAST(parsed), ast.FunctionMatcher(overloads.Matches)) {
		for _, argument := range call.AsCall().Args() {
			if expression, ok := argument.AsLiteral().(types.String); ok {
				if err := budget.Spend(string(expression)); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// priceOfMatching returns the price of a call of matches with this pattern.
func priceOfMatching(expression ast.Expr) price {
	literal, ok := expression.AsLiteral().(types.String)
	if !ok {
		return compilingAndMatching
	}
	size, _ := pattern.Size(string(literal)) // CEL reports a bad one
	return func(v []ref.Val) int { return matching(size, v[0]) }
}

func matching(size int, subject ref.Val) int {
	const stepsPerUnit = 16
	return size * (1 + byteLength(subject)) / stepsPerUnit
}

// compilingAndMatching is the price for a pattern that is known only when the rule runs.
func compilingAndMatching(operands []ref.Val) int {
	const parsePrice = 20 // for each byte of the pattern
	expression, _ := operands[1].(types.String)
	cost := parsePrice * len(expression)
	if cost <= CostLimit {
		cost += pattern.Cost(string(expression)) / (pattern.MaxCost / CostLimit)
	}
	if cost > CostLimit {
		return cost
	}
	size, _ := pattern.Size(string(expression)) // CEL reports a bad one
	return cost + matching(size, operands[0])
}
