package rule

import (
	"slices"
	"strings"

	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"
	"github.com/google/cel-go/common/types"
)

// Paths returns what the rule's outcome might depend on. Each path is a variable and the fields
// that the rule spells out below it, and stands for all that lies further below. A nil rule has none.
func (r *Rule) Paths() [][]string {
	if r == nil {
		return nil
	}
	return r.reads
}

// Reads reports whether the rule's outcome might depend on a field of a variable.
func (r *Rule) Reads(variable, field string) bool {
	return slices.ContainsFunc(r.reads, func(path []string) bool { return path[0] == variable && (len(path) == 1 || path[1] == field) })
}

func readsOf(checked *ast.AST) (reads [][]string) {
	for _, e := range ast.MatchDescendants(ast.NavigateAST(checked), ast.KindMatcher(ast.IdentKind)) {
		if parent, ok := e.Parent(); ok && comparesWithNull(parent) {
			continue
		}
		path := []string{strings.TrimPrefix(e.AsIdent(), ".")}
		for parent, ok := e.Parent(); ok; parent, ok = e.Parent() {
			field, named := fieldOf(e, parent)
			if !named {
				break
			}
			path, e = append(path, field), parent
		}
		reads = append(reads, path)
	}
	slices.SortFunc(reads, slices.Compare)
	return slices.CompactFunc(reads, slices.Equal)
}

// fieldOf returns the one field of e that its parent looks at, as in e.a, e.?a, e['a'] and 'a' in e.
func fieldOf(e, parent ast.Expr) (_ string, ok bool) {
	if parent.Kind() == ast.SelectKind {
		return parent.AsSelect().FieldName(), true
	}
	var container, key ast.Expr
	switch call := parent.AsCall(); call.FunctionName() {
	case operators.Index, operators.OptIndex, operators.OptSelect:
		container, key = call.Args()[0], call.Args()[1]
	case operators.In:
		key, container = call.Args()[0], call.Args()[1]
	default:
		return "", false
	}
	name, ok := key.AsLiteral().(types.String)
	return string(name), ok && container.ID() == e.ID()
}

func comparesWithNull(e ast.Expr) bool {
	if e.Kind() != ast.CallKind {
		return false
	}
	call := e.AsCall()
	return (call.FunctionName() == operators.Equals || call.FunctionName() == operators.NotEquals) &&
		slices.ContainsFunc(call.Args(), func(operand ast.Expr) bool { return operand.AsLiteral() == types.NullValue })
}
