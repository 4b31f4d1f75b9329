package rule

import (
	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"
	"github.com/google/cel-go/common/overloads"
	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/common/types/ref"
	"github.com/google/cel-go/common/types/traits"
)

// bytesPerUnit is how much text costs as much as one step of a rule.
const bytesPerUnit = 32

// A price says what a call will cost for these operands, the receiver first.
// Working it out takes no more time than the price stands for.
type price func(operands []ref.Val) int

// priceOf returns nil for a function whose work does not grow with its operands.
func priceOf(function string, operands []ast.Expr) price {
	switch function {
	case operators.LogicalAnd, operators.LogicalOr, operators.LogicalNot, operators.Conditional, operators.NotStrictlyFalse,
		operators.Index, operators.OptIndex, operators.OptSelect, "or", "orValue":
		return nil
	case operators.Equals, operators.NotEquals:
		return func(v []ref.Val) int { return comparison(v[0], v[1]) }
	case operators.In:
		return func(v []ref.Val) int { return weight(v[0]) * (1 + listLength(v[1])) }
	case "sets.contains", "sets.equivalent", "sets.intersects":
		return func(v []ref.Val) int { return weight(v[0]) * weight(v[1]) }
	case "indexOf", "lastIndexOf", "replace":
		return func(v []ref.Val) int { return product(v[0], v[1:]) }
	case "join":
		return func(v []ref.Val) int { return weight(v[0]) + listLength(v[0])*text(v[1:]) }
	case "format", "optional.unwrap", "unwrapOpt":
		return func(v []ref.Val) int { return weight(v[0]) + weight(v[len(v)-1]) }
	case overloads.Matches:
		return priceOfMatching(operands[1])
	}
	return text
}

func byteLength(value ref.Val) int {
	switch v := value.(type) {
	case types.String:
		return len(v)
	case types.Bytes:
		return len(v)
	}
	return 0
}

func listLength(value ref.Val) int {
	if _, ok := value.(traits.Lister); ok {
		return length(value)
	}
	return 0
}

// length counts the parts of a list or a map, up to just past the limit.
func length(value ref.Val) int {
	sized, ok := value.(traits.Sizer)
	if _, container := value.(traits.Iterable); !ok || !container {
		return 0
	}
	n, _ := sized.Size().(types.Int)
	if n < 0 || n > CostLimit { // lists that were joined again and again can overflow
		return CostLimit + 1
	}
	return int(n)
}

// text is the price of reading each operand once.
func text(operands []ref.Val) (cost int) {
	for _, operand := range operands {
		cost += byteLength(operand) / bytesPerUnit
	}
	return cost
}

// product is the price of reading the others at each byte of subject.
func product(subject ref.Val, others []ref.Val) int {
	each := 1
	for _, other := range others {
		each += byteLength(other)
	}
	return (1 + byteLength(subject)) * each / bytesPerUnit
}

func comparison(a, b ref.Val) int {
	if a.Type() != b.Type() || length(a) != length(b) || byteLength(a) != byteLength(b) {
		return 0
	}
	return weight(a)
}

// weight is the price of reading all of a value. It stops just past the limit.
func weight(value ref.Val) int { return addWeight(0, value) }

func addWeight(total int, value ref.Val) int {
	total += 1 + byteLength(value)/bytesPerUnit
	if optional, ok := value.(*types.Optional); ok && optional.HasValue() {
		return addWeight(total, optional.GetValue())
	}
	container, ok := value.(traits.Iterable)
	if !ok {
		return total
	}
	members, isMap := value.(traits.Mapper)
	for parts := container.Iterator(); total <= CostLimit && parts.HasNext() == types.True; {
		part := parts.Next()
		if total = addWeight(total, part); isMap {
			total = addWeight(total, members.Get(part))
		}
	}
	return total
}
