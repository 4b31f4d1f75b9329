// Package rule compiles the CEL rules of grants and policies, and runs them under
// a cost limit.
package rule

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/common/types/ref"
	"github.com/google/cel-go/ext"
	"github.com/google/cel-go/interpreter"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
)

// CostLimit bounds one run of a rule. A step of a loop costs about one, and so do
// 32 bytes of text. A loop is paid for whole, even if it ends early.
const CostLimit = 100_000

// timeLimit stops a loop over what has no price: looking up a very long key. A
// rule within the cost limit otherwise takes a small fraction of it.
const timeLimit = time.Second

// maxNumberLength bounds the work of reading a number, which no price covers.
const maxNumberLength = 400

// Why a rule did not hold. None quotes a value, as CEL's own errors do.
var (
	ErrFalse  = errors.New("the rule is false")
	ErrAbsent = errors.New("the rule reads a claim or field that is absent or withheld")
	ErrCost   = fmt.Errorf("the rule is past the cost limit of %d", CostLimit)
	ErrType   = errors.New("the rule met a value that it cannot work with")
)

// An AbsentError reads as [ErrAbsent], and keeps what was absent for the rule's author.
type AbsentError struct {
	// Path is as the rule spells it. It is empty for a key that the rule computed, which may be a value.
	Path string
}

func (AbsentError) Error() string { return ErrAbsent.Error() }
func (AbsentError) Unwrap() error { return ErrAbsent }

// A Rule is compiled CEL. It is safe for concurrent use.
type Rule struct {
	program  cel.Program
	operands []ref.Val
	loops    bool
	reads    [][]string
	paths    map[string]string // by their last field
}

// Compile returns a rule that can read the named variables. It pays for the rule's
// regular expressions from a budget.
func Compile(source string, patterns *pattern.Budget, variables ...string) (*Rule, error) {
	options := []cel.EnvOption{
		cel.CustomTypeAdapter(adapter{}), cel.OptionalTypes(), cel.CrossTypeNumericComparisons(true),
		cel.ASTValidators(cel.ValidateRegexLiterals(), cel.ValidateDurationLiterals(), cel.ValidateTimestampLiterals()),
		ext.Strings(), ext.Sets(),
	}
	for _, name := range variables {
		options = append(options, cel.Variable(name, cel.DynType))
	}
	env, err := cel.NewEnv(options...)
	if err != nil {
		return nil, err
	}
	ast, issues := env.Parse(source)
	if issues.Err() == nil {
		if err := payForPatterns(ast.NativeRep(), patterns); err != nil {
			return nil, err
		}
		ast, issues = env.Check(ast)
	}
	if issues.Err() != nil {
		first := issues.Errors()[0]
		return nil, fmt.Errorf("line %d, column %d: %s", first.Location.Line(), first.Location.Column()+1, first.Message)
	}
	if out := ast.OutputType(); out != cel.BoolType && out != cel.DynType {
		return nil, fmt.Errorf("it gives a %s; write a condition that is true or false", out)
	}
	wiring := newWiring(ast.NativeRep())
	program, err := env.Program(ast, cel.CustomDecoratorV2(wiring.decorate), cel.InterruptCheckFrequency(16), cel.EvalOptions(cel.OptOptimize))
	if err == nil {
		err = wiring.check()
	}
	if err != nil {
		return nil, err
	}
	return &Rule{program, wiring.operands, wiring.loops, readsOf(ast.NativeRep()), pathsOf(ast.NativeRep())}, nil
}

// Check returns nil only if the rule is true for these variables.
func (r *Rule) Check(variables map[string]any) error {
	out, err := r.eval(&meter{variables: variables, operands: slices.Clone(r.operands)})
	var stopped interpreter.EvalCancelledError
	switch {
	case errors.As(err, &stopped) || errors.Is(err, interpreter.InterruptError{}):
		return ErrCost
	case err != nil && strings.HasPrefix(err.Error(), "no such overload"):
		return ErrType
	case err != nil && strings.HasPrefix(err.Error(), "no such "):
		return AbsentError{r.paths[strings.TrimPrefix(err.Error(), "no such key: ")]}
	case err == nil && out == types.True:
		return nil
	case err == nil && out == types.False:
		return ErrFalse
	}
	return ErrType
}

func (r *Rule) eval(m *meter) (out ref.Val, err error) {
	if !r.loops {
		out, _, err = r.program.Eval(m)
		return out, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeLimit)
	defer cancel()
	out, _, err = r.program.ContextEval(ctx, m)
	return out, err
}

// adapter lets CEL read claims, and keeps their integers exact.
type adapter struct{}

func (a adapter) NativeToValue(value any) ref.Val {
	switch v := value.(type) {
	case map[string]any:
		return types.NewStringInterfaceMap(a, v)
	case []any:
		return types.NewDynamicList(a, v)
	case json.Number:
		if len(v) > maxNumberLength {
			return types.NewErr("a number is too long")
		}
		if i, err := v.Int64(); err == nil {
			return types.Int(i)
		}
		if u, err := strconv.ParseUint(string(v), 10, 64); err == nil {
			return types.Uint(u)
		}
		if f, err := v.Float64(); err == nil {
			return types.Double(f)
		}
		return types.NewErr("a number is out of range")
	}
	return types.DefaultTypeAdapter.NativeToValue(value)
}
