package claimpath_test

import (
	"encoding/json"
	"errors"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/theory/jsonpath"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/pattern"
)

const document = `{"address":{"city":"Oslo","zip":1},"roles":["read","refund","readonly"],"none":[],
	"cost-center":7,"@context":"c","k8s.io":{"a..b":1},"$ref":1,"it's\u001b":1,"pods":[{"name":"a"},{"n":2}]}`

func claims(t testing.TB) map[string]any {
	t.Helper()
	object, err := jsonvalue.ParseObject([]byte(document))
	if err != nil {
		t.Fatal(err)
	}
	return object
}

func run(text string, root *claimpath.Node, budget *claimpath.Budget) (claimpath.Selection, error) {
	path, err := claimpath.Parse(text, &budget.Patterns)
	if err != nil {
		return claimpath.Selection{}, err
	}
	return path.Select(root, budget)
}

const missed = "missed"

var selections = map[string]string{
	"address":                          "address",
	"$.address.city":                   "address.city",
	"address.*":                        "address.city address.zip",
	"roles[*]":                         "roles[0] roles[1] roles[2]",
	"roles[-1]":                        "roles[2]",
	"roles[1,1,0]":                     "roles[1] roles[0]",
	"roles[:2]":                        "roles[0] roles[1]",
	"roles[?@=='refund']":              "roles[1]",
	"roles[?@=='admin']":               "",
	"roles[?match(@, 'read|x')]":       "roles[0]",
	"roles[?search(@, 'read')]":        "roles[0] roles[2]",
	"pods[?match(@.name, '.')]":        "pods[0]",
	"pods[?@.n > $.address.zip]":       "pods[1]",
	"pods[*].name":                     "pods[0].name",
	"$..city":                          "address.city",
	"cost-center":                      "cost-center",
	"@context":                         "@context",
	"$ref":                             "['$ref']",
	"['k8s.io']['a..b']":               "['k8s.io']['a..b']",
	`["it's\u001b"]`:                   `['it\'s\u001b']`,
	"none[*]":                          "",
	"none[*].name":                     "",
	"street":                           missed,
	"address.town":                     missed,
	"k8s.io":                           missed,
	"roles[3]":                         missed,
	"cost-center.*":                    missed,
	"pods[*].size":                     missed,
	"$..town":                          missed,
	"['address','street']":             missed,
	"address[?length(@) == 4]":         "address.city",
	"$[?count(@.*) == 3 && @[0] != 1]": "roles",
}

func TestSelect(t *testing.T) {
	root := claimpath.NewTree(claims(t))
	for text, want := range selections {
		s, err := run(text, root, new(claimpath.Budget))
		var found []string
		for _, n := range s.Nodes {
			found = append(found, n.String())
		}
		if s.Missed {
			found = []string{missed}
		}
		if got := strings.Join(found, " "); err != nil || got != want {
			t.Errorf("%s: got %q (%v), want %q", text, got, err, want)
		}
	}
}

func TestParseNamesTheFault(t *testing.T) {
	for text, want := range map[string]string{
		"":                      "empty",
		"a.":                    "no name after it",
		"a]":                    "no [ before it",
		"a[":                    "not JSONPath",
		"a[?match(@, @.p)]":     "a pattern in quotes",
		"a[?match(@, '(')]":     "not a regular expression",
		"a[?search(@, 1)]":      "a pattern in quotes",
		"a[?search(@.*, 'a')]":  "takes a value",
		"a\xff":                 "UTF-8",
		"a[?@ == 'open string]": "not JSONPath",
	} {
		if _, err := claimpath.Parse(text, new(pattern.Budget)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestLimitsOfAPath(t *testing.T) {
	for _, c := range []struct{ within, past string }{
		{strings.Repeat("é", claimpath.MaxLength), strings.Repeat("é", claimpath.MaxLength+1)},
		{"$..a['..']", "$..a..b"},
		{"$..a", "$..a[?@..b]"},
		{"a[?match(@, 'a{1000}')]", "a[?match(@, '" + strings.Repeat("a{1000}", 20) + "')]"},
		{`a[?match(@, '\\p{L}+')]`, `a[?match(@, '\\p{L}{990}')]`},
	} {
		if _, err := claimpath.Parse(c.within, new(pattern.Budget)); err != nil {
			t.Errorf("%s: %v", c.within, err)
		}
		if _, err := claimpath.Parse(c.past, new(pattern.Budget)); !errors.Is(err, claimpath.ErrLimit) {
			t.Errorf("%s: got %v", c.past, err)
		}
	}
}

func largeTree() *claimpath.Node {
	return claimpath.NewTree(map[string]any{
		"many": slices.Repeat([]any{json.Number("1")}, 200_000), "text": strings.Repeat("a", 1<<19),
		"long": []any{json.Number(strings.Repeat("1", 1<<18))},
	})
}

// Each entry is a path that a task gives again and again.
var costly = map[string]string{
	"root in a filter": "many[?count($.many[*]) > 1]",
	"unions":           "$[?@" + strings.Repeat("[*,*,*,*]", 20) + "]",
	"pattern":          "$[?search(@, '(a|b){900}c')]",
	"compiling":        "none[?search(@, 'a{1000}')]",
	"descent":          "$..none",
	"wildcard":         "many[*]",
	"long number":      "long[?@ > 1 && @ > 2 && @ > 3]",
}

func exhaust(text string, root *claimpath.Node) (err error) {
	budget := new(claimpath.Budget)
	for i := 0; i < 1000 && err == nil; i++ {
		_, err = run(text, root, budget)
	}
	return err
}

func TestBudgetStopsCostlyPaths(t *testing.T) {
	root := largeTree()
	for name, text := range costly {
		if err := exhaust(text, root); !errors.Is(err, claimpath.ErrLimit) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	budget := new(claimpath.Budget)
	for _, text := range []string{"$..*", "many[?@ == 2]", "$[?match(@, 'b.*')]"} {
		if _, err := run(text, root, budget); err != nil {
			t.Errorf("%s: %v", text, err)
		}
	}
}

var differsFromLibrary = regexp.MustCompile(`match|search|\s`)

// FuzzPath checks that a standard path selects what the JSONPath library's own evaluator
// does, that Values and Select agree, and that the path which a match prints selects
// that match alone.
func FuzzPath(f *testing.F) {
	for text := range selections {
		f.Add(text, "name")
		f.Add("$."+text, "name")
	}
	f.Fuzz(func(t *testing.T, text, name string) {
		object := claims(t)
		object[strings.ToValidUTF8(name[:min(len(name), 50)], "")] = true
		root := claimpath.NewTree(object)
		path, err := claimpath.Parse(text, new(pattern.Budget))
		if err != nil {
			return
		}
		s, err := path.Select(root, new(claimpath.Budget))
		if err != nil {
			return
		}
		// The library reads a dotted name and a pattern by other rules.
		if reference, err := jsonpath.Parse(text); err == nil && !differsFromLibrary.MatchString(text) {
			if want := reference.SelectLocated(object).Deduplicate(); len(want) != len(s.Nodes) {
				t.Fatalf("%d nodes, and the library finds %d", len(s.Nodes), len(want))
			}
		}
		values, err := claimpath.NewReader(object).Values(path)
		if err != nil || len(values) != len(s.Nodes) {
			t.Fatalf("%d values (%v) for %d nodes", len(values), err, len(s.Nodes))
		}
		for i, n := range s.Nodes {
			if !cmp.Equal(values[i], n.Value) {
				t.Fatalf("value %d differs", i)
			}
		}
		for _, n := range append(s.Nodes, root.Children...) {
			if again, err := run(n.String(), root, new(claimpath.Budget)); err != nil || !slices.Equal(again.Nodes, []*claimpath.Node{n}) {
				t.Fatalf("%s selects %v (%v)", n, again.Nodes, err)
			}
		}
	})
}

func BenchmarkRefuse(b *testing.B) {
	root := largeTree()
	for _, name := range []string{"root in a filter", "pattern", "descent"} {
		b.Run("path: "+name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if err := exhaust(costly[name], root); !errors.Is(err, claimpath.ErrLimit) {
					b.Fatal(err)
				}
			}
		})
	}
}
