// Package rule compiles the CEL rules of grants and policies, and runs them under
// a cost limit.
package rule

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/google/cel-go/cel"
	celast "github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/common/types/ref"
	"github.com/google/cel-go/ext"
	"github.com/google/cel-go/interpreter"
)

// CostLimit is in CEL's units, of which a comparison takes about one.
const CostLimit = 100_000

// timeLimit stops loops whose steps CEL counts as cheaper than they are.
const timeLimit = time.Second

// Why a rule did not hold. None quotes a value, as CEL's own errors do.
var (
	ErrFalse  = errors.New("the rule is false")
	ErrAbsent = errors.New("the rule reads a claim or field that is absent or withheld")
	ErrCost   = fmt.Errorf("the rule is past the cost limit of %d", CostLimit)
	ErrType   = errors.New("the rule met a value that it cannot work with")
)

// A Rule is compiled CEL. It is safe for concurrent use.
type Rule struct {
	program cel.Program
	loops   bool
}

// Compile returns a rule that can read the named variables.
func Compile(source string, variables ...string) (*Rule, error) {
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
	ast, issues := env.Compile(source)
	if issues.Err() != nil {
		first := issues.Errors()[0]
		return nil, fmt.Errorf("line %d, column %d: %s", first.Location.Line(), first.Location.Column()+1, first.Message)
	}
	if out := ast.OutputType(); out != cel.BoolType && out != cel.DynType {
		return nil, fmt.Errorf("it gives a %s; write a condition that is true or false", out)
	}
	program, err := env.Program(ast, cel.CostLimit(CostLimit), cel.InterruptCheckFrequency(16), cel.EvalOptions(cel.OptOptimize))
	return &Rule{program, hasLoop(ast)}, err
}

// Check returns nil only if the rule is true for these variables.
func (r *Rule) Check(variables map[string]any) error {
	out, err := r.eval(variables)
	var stopped interpreter.EvalCancelledError
	switch {
	case errors.As(err, &stopped) || errors.Is(err, interpreter.InterruptError{}):
		return ErrCost
	case err != nil && strings.HasPrefix(err.Error(), "no such overload"):
		return ErrType
	case err != nil && strings.HasPrefix(err.Error(), "no such "):
		return ErrAbsent
	case err == nil && out == types.True:
		return nil
	case err == nil && out == types.False:
		return ErrFalse
	}
	return ErrType
}

func (r *Rule) eval(variables map[string]any) (out ref.Val, err error) {
	if !r.loops {
		out, _, err = r.program.Eval(variables)
		return out, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeLimit)
	defer cancel()
	out, _, err = r.program.ContextEval(ctx, variables)
	return out, err
}

func hasLoop(ast *cel.Ast) bool {
	return len(celast.MatchDescendants(celast.NavigateAST(ast.NativeRep()), celast.KindMatcher(celast.ComprehensionKind))) > 0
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
