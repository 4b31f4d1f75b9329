package sdjwt_test

import (
	"encoding/base64"
	"encoding/json"
	"flag"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A model is a claim with what issuer and holder do to it. It is the property's
// oracle, and shares no code with the package.
type model struct {
	path, name       string
	leaf             any
	kind             byte // '{', '[' or 0 for a leaf
	parts            []*model
	hidden, selected bool
}

var (
	names  = rapid.OneOf(rapid.StringN(0, 3, -1), rapid.SampledFrom([]string{"exp", "a.b", "*", "'", `"`, `\`, "0", "..", "]", "$"}))
	leaves = rapid.OneOf(
		rapid.SampledFrom([]any{nil, true, false, json.Number("0"), json.Number("9007199254740993"), json.Number("-1.50")}),
		rapid.StringN(0, 5, -1).AsAny())
)

// draw fills in a model. In a flat one, only members outside hidden claims may hide.
func (m *model) draw(t *rapid.T, depth int, flat, mayHide bool) {
	if m.kind = rapid.SampledFrom([]byte{0, '{', '['}).Draw(t, "kind"); depth == 0 || m.kind == 0 {
		m.kind, m.leaf = 0, leaves.Draw(t, "leaf")
		return
	}
	for i, name := range rapid.SliceOfNDistinct(names, 0, 4, rapid.ID).Draw(t, "names") {
		if name == "..." || name == "_sd" {
			continue
		}
		part := &model{name: name, path: fmt.Sprintf("%s[%d]", m.path, len(m.parts))}
		if m.kind == '{' {
			part.path = fmt.Sprintf("%s[%s]", m.path, must(json.Marshal(name)))
		}
		part.hidden = (!flat || mayHide && m.kind == '{') && rapid.Bool().Draw(t, "hidden"+strconv.Itoa(i))
		part.selected = rapid.IntRange(0, 3).Draw(t, "selected") == 3
		part.draw(t, depth-1, flat, mayHide && !part.hidden)
		m.parts = append(m.parts, part)
	}
}

func (m *model) paths(where func(*model) bool) (found []string) {
	if where(m) {
		found = append(found, m.path)
	}
	for _, part := range m.parts {
		found = append(found, part.paths(where)...)
	}
	return found
}

func isSelected(m *model) bool { return m.selected }

// seen returns what a verifier must see, and how many disclosures that takes.
func (m *model) seen(all bool) (value any, disclosures int) {
	all = all || m.selected
	members, elements := map[string]any{}, []any{}
	for _, part := range m.parts {
		if part.hidden && !all && part.paths(isSelected) == nil {
			continue
		}
		value, below := part.seen(all)
		if disclosures += below; part.hidden {
			disclosures++
		}
		members[part.name], elements = value, append(elements, value)
	}
	return map[byte]any{0: m.leaf, '{': members, '[': elements}[m.kind], disclosures
}

// seedProperties makes a run repeatable, unless the command line says otherwise.
func seedProperties(t *testing.T) {
	for name, value := range map[string]string{"rapid.seed": "9901", "rapid.checks": "1000", "rapid.nofailfile": "true"} {
		if f := flag.Lookup(name); f.Value.String() == f.DefValue {
			wantValid(t, f.Value.Set(value))
		}
	}
}

func TestTheVerifierSeesExactlyWhatIsPlainOrSelected(t *testing.T) {
	seedProperties(t)
	rapid.Check(t, func(t *rapid.T) {
		v := rapid.SampledFrom(variants()).Draw(t, "variant")
		root := &model{path: "data"}
		root.draw(t, 4, v.format == sdjwt.FormatDraft02, true)
		all, _ := root.seen(true)
		want, needed := root.seen(false)

		i, p := issueOptions(v.format, root.paths(func(m *model) bool { return m.hidden })...), presentOptions(root.paths(isSelected)...)
		i.Serialization, i.Decoys, p.Envelope = v.serialization, rapid.IntRange(0, 2).Draw(t, "decoys"), v.envelope
		credential := receive(must(sdjwt.Issue(sdjwt.Claims{"data": all}, v.format, i)), v.format)
		token := must(credential.Present(p))

		verified := must(sdjwt.Verify(token, v.format, bound()))
		if diff := cmp.Diff([]any{all, want}, []any{subjectOf(credential.Claims(), v.format)["data"], subjectOf(verified.Claims, v.format)["data"]}); diff != "" {
			t.Fatal(diff)
		}
		if got := countDisclosures(token); got != needed {
			t.Fatalf("%d disclosures, want %d", got, needed)
		}
	})
}

// countDisclosures counts the texts in a token that are base64url of a JSON array,
// and looks inside the JWT of an envelope too.
func countDisclosures(token string) (count int) {
	for _, word := range strings.FieldsFunc(token, func(r rune) bool { return strings.ContainsRune(`~."`, r) }) {
		data, _ := base64.RawURLEncoding.DecodeString(word)
		switch text := string(data); {
		case !json.Valid(data):
		case strings.HasPrefix(text, `["`):
			count++
		case strings.Contains(text, `"nonce":"`+nonce):
			count += countDisclosures(text)
		}
	}
	return count
}
