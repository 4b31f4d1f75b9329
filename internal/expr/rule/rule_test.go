package rule_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/ext"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/rule"
)

func check(t testing.TB, source string, claims map[string]any) error {
	t.Helper()
	r, err := rule.Compile(source, new(pattern.Budget), "claims")
	if err != nil {
		t.Fatalf("%s: %v", source, err)
	}
	return r.Check(map[string]any{"claims": claims})
}

var verdicts = map[string]error{
	`'refund' in claims.roles`:                                                  nil,
	`'admin' in claims.roles`:                                                   rule.ErrFalse,
	`claims.team == 'shop' && claims.level >= 2.5`:                              nil,
	`claims.id == 9007199254740993 && claims.id != 9007199254740992`:            nil,
	`claims.big == 18446744073709551615u && claims.share < 1`:                   nil,
	`claims.roles[claims.level - 2] == 'refund'`:                                nil,
	`claims[claims.key] == 'shop' && claims['te' + 'am'].size() == 4`:           nil,
	`(claims.level > 2 ? claims.team : claims.key) == 'shop'`:                   nil,
	`(claims.level > 2 ? claims.address : claims).city == 'Oslo'`:               nil,
	`has(claims.team) == true && !has(claims.none)`:                             nil,
	`claims.?none.orValue('x') == 'x' && claims.roles[?7] == optional.none()`:   nil,
	`claims.roles.all(r, r.matches('^re[a-z]+$') && r.startsWith('re'))`:        nil,
	`claims.team.matches(claims.team + '$')`:                                    nil,
	`claims.roles.map(r, r.upperAscii()).filter(r, r != 'READ') == ['REFUND']`:  nil,
	`claims.address.exists_one(k, claims.address[k] == 'Oslo')`:                 nil,
	`sets.contains(claims.roles, ['read']) && claims.team in ['shop', 'store']`: nil,
	`claims.roles.join('-').replace('-', '+').split('+')[1] == 'refund'`:        nil,
	`'%s/%d'.format([claims.team, 3]) == 'shop/3' && {'a': 1}.a == 1`:           nil,
	`duration('1h') > duration('1m') && type(claims.team) == string`:            nil,
	`claims.none == 'secret'`:                                                   rule.ErrAbsent,
	`claims.none != 'secret'`:                                                   rule.ErrAbsent,
	`claims.team`:                                                               rule.ErrType,
	`claims.team > 1`:                                                           rule.ErrType,
	`int(claims.team) == 1`:                                                     rule.ErrType,
	`claims.huge > 0`:                                                           rule.ErrType,
}

func TestVerdicts(t *testing.T) {
	claims := map[string]any{
		"team": "shop", "key": "team", "roles": []any{"read", "refund"}, "address": map[string]any{"city": "Oslo"},
		"level": json.Number("3"), "id": json.Number("9007199254740993"), "big": json.Number("18446744073709551615"),
		"share": json.Number("0.5"), "huge": json.Number("0." + strings.Repeat("1", 500)),
	}
	for source, want := range verdicts {
		if got := check(t, source, claims); !errors.Is(got, want) {
			t.Errorf("%s: got %v, want %v", source, got, want)
		}
	}
}

func TestCompileNamesTheFault(t *testing.T) {
	for source, want := range map[string]string{
		`claims.team ==`:                                  "line 1, column 15",
		`object.kind == 'Pod'`:                            "undeclared reference to 'object'",
		`1 + 2`:                                           "true or false",
		`claims.team.matches('(')`:                        "invalid matches argument",
		`duration('soon') > claims`:                       "invalid duration",
		`claims.team.matches(r'^\pL{990}$')`:              "regular expressions together are too large",
		`[1].all(x, matches(claims.team, r'^\pL{990}$'))`: "regular expressions together are too large",
	} {
		if _, err := rule.Compile(source, new(pattern.Budget), "claims"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", source, err, want)
		}
	}
}

func largeClaims() map[string]any {
	members := map[string]any{}
	for i := range 20_000 {
		members[fmt.Sprint(i)] = true
	}
	return map[string]any{
		"text": strings.Repeat("a", 1<<20), "needle": strings.Repeat("a", 1<<18) + "b", "members": members,
		"many": slices.Repeat([]any{json.Number("1")}, 250_000), "some": slices.Repeat([]any{"x"}, 2000),
		"others": slices.Repeat([]any{"y"}, 2000),
	}
}

// Unmetered, most of these would run for minutes or fill the memory.
var costly = map[string]string{
	"long loop":       `claims.many.all(x, x == 1)`,
	"nested loops":    `claims.some.all(x, claims.some.filter(y, false) == [])`,
	"in":              `claims.some.all(x, !(x in claims.others))`,
	"map keys":        `claims.some.all(x, claims.members.exists(k, true))`,
	"equality":        `claims.some.all(x, claims.members == claims.members)`,
	"sets":            `sets.intersects(claims.many, claims.some)`,
	"replace":         `claims.text.replace('', claims.text) == ''`,
	"join":            `claims.some.join(claims.text) == ''`,
	"indexOf":         `claims.text.indexOf(claims.needle) > 0`,
	"literal pattern": `claims.text.matches('(a|b){1000}c')`,
	"claim pattern":   `'a'.matches(claims.text)`,
	"joined pattern":  `'a'.matches(r'^\pL' + '{990}$')`,
	"doubled text":    `[claims.text]` + strings.Repeat(`.map(s, s + s)`, 20) + ` == []`,
	"doubled tree":    `[[1]]` + strings.Repeat(`.map(x, [x, x])`, 40) + `.all(x, x == x)`,
	"doubled list":    `[[1]]` + strings.Repeat(`.map(x, x + x)`, 40) + `.all(x, 2 in x)`,
	"absorbed":        `claims.many.all(x, x == 1) || true`,
}

func TestCostlyRulesAreStopped(t *testing.T) {
	claims := largeClaims()
	for name, source := range costly {
		if err := check(t, source, claims); !errors.Is(err, rule.ErrCost) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestALoopOverWhatHasNoPriceIsStopped(t *testing.T) {
	claims := largeClaims()
	claims["text"] = strings.Repeat("a", 64<<20) // hashed at each turn, for far longer than any machine has
	source := `claims.some.exists(x, ` + strings.Repeat(`claims.members[claims.text] || `, 4) + `false)`
	if err := check(t, source, claims); !errors.Is(err, rule.ErrCost) {
		t.Errorf("got %v", err)
	}
}

func TestPlainRulesPassOverLargeClaims(t *testing.T) {
	claims := largeClaims()
	for _, source := range []string{
		`claims.text.startsWith('a') && claims.text != 'b'`, `size(claims.many) > 1 && claims.many != []`,
		`claims.some.all(x, x == 'x')`, `'7' in claims.members`, `'y' in claims.others`,
	} {
		if err := check(t, source, claims); err != nil {
			t.Errorf("%s: %v", source, err)
		}
	}
}

func TestEachRunHasTheWholeLimit(t *testing.T) {
	r, err := rule.Compile(`1 in claims`, new(pattern.Budget), "claims")
	if err != nil {
		t.Fatal(err)
	}
	list := slices.Repeat([]any{json.Number("1")}, rule.CostLimit-1)
	for range 2 {
		if err := r.Check(map[string]any{"claims": list}); err != nil {
			t.Errorf("at the limit: %v", err)
		}
		if err := r.Check(map[string]any{"claims": append(list, nil)}); !errors.Is(err, rule.ErrCost) {
			t.Errorf("past the limit: %v", err)
		}
	}
}

// FuzzRule checks that metering changes no verdict of plain CEL.
func FuzzRule(f *testing.F) {
	for source := range verdicts {
		f.Add(source)
	}
	plain, err := cel.NewEnv(cel.Variable("claims", cel.DynType), cel.OptionalTypes(), cel.CrossTypeNumericComparisons(true), ext.Strings(), ext.Sets())
	if err != nil {
		f.Fatal(err)
	}
	variables := map[string]any{"claims": map[string]any{
		"team": "shop", "key": "team", "level": 3, "roles": []any{"read", "refund"}, "address": map[string]any{"city": "Oslo"},
	}}
	f.Fuzz(func(t *testing.T, source string) {
		r, err := rule.Compile(source, new(pattern.Budget), "claims")
		if err != nil {
			if strings.Contains(err.Error(), "cannot be measured") || strings.Contains(err.Error(), "decoration") {
				t.Fatal(err)
			}
			return
		}
		got := r.Check(variables)
		if errors.Is(got, rule.ErrCost) {
			return
		}
		ast, _ := plain.Compile(source)
		program, err := plain.Program(ast)
		if err != nil {
			t.Fatal(err)
		}
		if want, _, _ := program.Eval(variables); (want == types.True) != (got == nil) {
			t.Fatalf("got %v; plain CEL gives %v", got, want)
		}
	})
}

func BenchmarkRefuse(b *testing.B) {
	variables := map[string]any{"claims": largeClaims()}
	for _, name := range []string{"long loop", "in", "equality", "sets", "replace", "doubled tree"} {
		r, err := rule.Compile(costly[name], new(pattern.Budget), "claims")
		if err != nil {
			b.Fatal(err)
		}
		b.Run("rule: "+name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if err := r.Check(variables); !errors.Is(err, rule.ErrCost) {
					b.Fatal(err)
				}
			}
		})
	}
}
