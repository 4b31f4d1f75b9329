package rule

import (
	"errors"
	"slices"

	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/types/ref"
	"github.com/google/cel-go/interpreter"
)

// CEL's own cost tracker charges for a call once it has run, which is too late for
// a replace that fills the memory, and itself takes quadratic time in a loop. So
// rules are metered here: each call and each loop is paid for before it starts.

// meterVariable is a name that no rule can spell.
const meterVariable = "#meter"

// A meter is the state of one run of a rule.
type meter struct {
	variables map[string]any
	operands  []ref.Val // the latest value of each call's operands
	spent     int
}

func (m *meter) ResolveName(name string) (any, bool) {
	if name == meterVariable {
		return m, true
	}
	value, ok := m.variables[name]
	return value, ok
}

func (m *meter) Parent() interpreter.Activation { return nil }

// A tap notes the value of one operand. The last tap of a call has its price.
type tap struct {
	slot, from, to int // its own place in meter.operands, and that of the call's operands
	price          price
	placed         bool
}

func (t *tap) note(frame *interpreter.ExecutionFrame, value ref.Val) ref.Val {
	found, _ := frame.ResolveName(meterVariable)
	m := found.(*meter)
	m.operands[t.slot] = value
	if t.price != nil {
		if m.spent += t.price(m.operands[t.from:t.to]); m.spent > CostLimit {
			// This is how CEL is stopped: an error would be absorbed by || and &&.
			panic(interpreter.EvalCancelledError{Cause: interpreter.CostLimitExceeded})
		}
	}
	return value
}

type tappedStep struct {
	interpreter.InterpretableV2
	tap *tap
}

func (s tappedStep) Eval(a interpreter.Activation) ref.Val { return s.Exec(interpreter.AsFrame(a)) }

func (s tappedStep) Exec(frame *interpreter.ExecutionFrame) ref.Val {
	return s.tap.note(frame, s.InterpretableV2.Exec(frame))
}

// A tappedAttribute is a tappedStep that CEL can go on using as an attribute.
type tappedAttribute struct {
	interpreter.InterpretableAttribute
	tap *tap
}

func (s tappedAttribute) Eval(a interpreter.Activation) ref.Val {
	return s.Exec(interpreter.AsFrame(a))
}

func (s tappedAttribute) Exec(frame *interpreter.ExecutionFrame) ref.Val {
	return s.tap.note(frame, s.InterpretableAttribute.Exec(frame))
}

// A wiring says where the taps of a rule go.
type wiring struct {
	taps     map[int64]*tap // by the id of the expression
	operands []ref.Val      // literals, and nil for what a tap fills in
	loops    bool
}

func newWiring(checked *ast.AST) *wiring {
	w := &wiring{taps: map[int64]*tap{}}
	ast.PostOrderVisit(checked.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		switch e.Kind() {
		case ast.CallKind:
			call := e.AsCall()
			operands := call.Args()
			if call.IsMemberFunction() {
				operands = slices.Concat([]ast.Expr{call.Target()}, operands)
			}
			w.add(operands, priceOf(call.FunctionName(), operands))
		case ast.ComprehensionKind:
			w.loops = true
			loop, steps := e.AsComprehension(), 0
			ast.PostOrderVisit(loop.LoopStep(), ast.NewExprVisitor(func(ast.Expr) { steps++ }))
			w.add([]ast.Expr{loop.IterRange()}, func(v []ref.Val) int { return length(v[0]) * steps })
		}
	}))
	return w
}

// add taps the operands of a call. It leaves literals bare where it can, so that
// CEL still compiles a literal pattern once.
func (w *wiring) add(operands []ast.Expr, price price) {
	if price == nil || len(operands) == 0 {
		return
	}
	from, to := len(w.operands), len(w.operands)+len(operands)
	var last *tap
	for i, operand := range operands {
		if operand.Kind() != ast.LiteralKind || i == 0 {
			last = &tap{slot: from + i, from: from, to: to}
			w.taps[operand.ID()] = last
		}
		w.operands = append(w.operands, operand.AsLiteral())
	}
	last.price = price
}

func (w *wiring) decorate(step interpreter.InterpretableV2) (interpreter.InterpretableV2, error) {
	t := w.taps[step.ID()]
	if t == nil {
		return step, nil
	}
	t.placed = true
	if attribute, ok := step.(interpreter.InterpretableAttribute); ok {
		return tappedAttribute{attribute, t}, nil
	}
	return tappedStep{step, t}, nil
}

// check fails if CEL planned the rule so that a tap found no place.
func (w *wiring) check() error {
	for _, t := range w.taps {
		if !t.placed {
			return errors.New("its cost cannot be measured; write it more simply")
		}
	}
	return nil
}
