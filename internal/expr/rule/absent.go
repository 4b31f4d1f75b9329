package rule

import (
	"slices"
	"strconv"
	"strings"

	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"
	"github.com/google/cel-go/common/types"
)

// pathsOf returns the paths that a rule spells out, such as claims.pod.name, by their
// last field. CEL's error names only that.
func pathsOf(checked *ast.AST) map[string]string {
	found := map[string][]string{}
	ast.PostOrderVisit(checked.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		if path, field := spell(e); field != "" && !slices.Contains(found[field], path) {
			found[field] = append(found[field], path)
		}
	}))
	paths := make(map[string]string, len(found))
	for field, alike := range found {
		paths[field] = strings.Join(alike, " or ")
	}
	return paths
}

// spell returns an expression as a path, and the field that it ends in, if any.
func spell(e ast.Expr) (path, field string) {
	switch {
	case e.Kind() == ast.IdentKind:
		return e.AsIdent(), ""
	case e.Kind() == ast.SelectKind:
		path, _ = spell(e.AsSelect().Operand())
		return path + "." + e.AsSelect().FieldName(), e.AsSelect().FieldName()
	case e.Kind() == ast.CallKind && e.AsCall().FunctionName() == operators.Index:
		path, _ = spell(e.AsCall().Args()[0])
		if key, ok := e.AsCall().Args()[1].AsLiteral().(types.String); ok {
			return path + "[" + strconv.Quote(string(key)) + "]", string(key)
		}
		return path + "[...]", ""
	}
	return "(...)", ""
}
