package pattern_test

import (
	"errors"
	"runtime"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
)

func liveBytes() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestCostCoversWhatACompiledExpressionKeeps(t *testing.T) {
	for _, expression := range []string{
		`\p{L}{990}`, `\p{L}{1,400}`, `(){490}\p{L}`, `a{1000}`, `.{990}`, `(a|bc){200}`, strings.Repeat(`\p{L}`, 100),
		`\p{Lu}?\p{Ll}?\p{N}?\p{P}?\p{S}?\p{M}?`,
	} {
		before := liveBytes()
		compiled, err := pattern.CompileIRegexp(expression, true)
		if kept, cost := liveBytes()-before, pattern.Cost(expression); err != nil || kept > cost {
			t.Errorf("%s keeps %d bytes, and costs %d (%v)", expression, kept, cost, err)
		}
		runtime.KeepAlive(compiled)
	}
}

func TestABudgetHoldsUsualExpressionsAndNoCostlyOne(t *testing.T) {
	var shared pattern.Budget
	for _, expression := range []string{`^\p{L}{1,64}$`, `(?i)^[a-zà-ÿ ]+$`, `^registry\.example/[a-z0-9/-]+@sha256:[0-9a-f]{64}$`, `(`} {
		if err := shared.Spend(expression); err != nil {
			t.Errorf("%s: %v", expression, err)
		}
	}
	for _, expression := range []string{`\p{L}{990}`, strings.Repeat(`a{1000}`, 20), `(?i)` + strings.Repeat(`[B-\x{1E942}]`, 33), `(?si:[` + strings.Repeat("B-\U0001E942", 33)} {
		if err := new(pattern.Budget).Spend(expression); !errors.Is(err, pattern.ErrCost) {
			t.Errorf("%s: got %v", expression, err)
		}
	}
}
