package rule

import (
	"slices"
	"strings"

	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"
	"github.com/google/cel-go/common/types"
)

// A read is a variable's field that a rule names. With no field it is a use of the
// whole variable, through which the rule could reach any field.
type read struct{ variable, field string }

// Reads reports whether the rule's outcome might depend on a field of a variable.
func (r *Rule) Reads(variable, field string) bool {
	return r.reads[read{variable, field}] || r.reads[read{variable, ""}]
}

func readsOf(checked *ast.AST) map[read]bool {
	reads := map[read]bool{}
	for _, name := range ast.MatchDescendants(ast.NavigateAST(checked), ast.KindMatcher(ast.IdentKind)) {
		use := read{variable: strings.TrimPrefix(name.AsIdent(), ".")}
		switch parent, ok := name.Parent(); {
		case ok && comparesWithNull(parent):
			continue
		case ok && parent.Kind() == ast.SelectKind:
			use.field = parent.AsSelect().FieldName()
		}
		reads[use] = true
	}
	return reads
}

func comparesWithNull(e ast.Expr) bool {
	if e.Kind() != ast.CallKind {
		return false
	}
	call := e.AsCall()
	return (call.FunctionName() == operators.Equals || call.FunctionName() == operators.NotEquals) &&
		slices.ContainsFunc(call.Args(), func(operand ast.Expr) bool { return operand.AsLiteral() == types.NullValue })
}
