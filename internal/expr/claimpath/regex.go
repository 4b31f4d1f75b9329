package claimpath

import (
	"errors"
	"regexp"

	"github.com/theory/jsonpath/registry"
	"github.com/theory/jsonpath/spec"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
)

// regexes are the patterns of one path's filters.
type regexes struct {
	size     int // of all of them, as pattern.Size counts
	compiled map[regexKey]*regexp.Regexp
	budget   *pattern.Budget
	refusal  error // of the budget; the parser passes on only an error's text
}

type regexKey struct {
	expression string
	whole      bool
}

// functions returns the standard functions with match and search replaced. The
// library's own compile their pattern for each node, panic when it is absent, and
// let match(@, 'a|b') pass any text that starts with a.
func (r *regexes) functions() *registry.Registry {
	functions := registry.New()
	for name, whole := range map[string]bool{"match": true, "search": false} {
		*functions.Get(name) = *spec.Extension(name, spec.FuncLogical,
			func(args []spec.FuncExprArg) error { return r.compile(args, whole) },
			func(args []spec.PathValue) spec.PathValue { return spec.Logical(r.test(args, whole)) })
	}
	return functions
}

func (r *regexes) compile(args []spec.FuncExprArg, whole bool) error {
	errArguments := errors.New("takes a value and a pattern in quotes")
	if len(args) != 2 || !args[0].ConvertsTo(spec.FuncValue) {
		return errArguments
	}
	literal, ok := args[1].(*spec.LiteralArg)
	if !ok {
		return errArguments
	}
	expression, ok := literal.Value().(string)
	if !ok {
		return errArguments
	}
	if r.refusal = r.budget.Spend(expression); r.refusal != nil {
		return r.refusal
	}
	size, err := pattern.Size(expression)
	if err != nil {
		return err
	}
	r.size += size
	if r.compiled == nil {
		r.compiled = map[regexKey]*regexp.Regexp{}
	}
	r.compiled[regexKey{expression, whole}], err = pattern.CompileIRegexp(expression, whole)
	return err
}

func (r *regexes) test(args []spec.PathValue, whole bool) bool {
	value := spec.ValueFrom(args[0])
	if value == nil {
		return false
	}
	text, ok := value.Value().(string)
	expression, _ := spec.ValueFrom(args[1]).Value().(string)
	return ok && r.compiled[regexKey{expression, whole}].MatchString(text)
}
