package manifest_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/google/go-cmp/cmp"
	"k8s.io/apimachinery/pkg/util/validation"
	kubeyaml "sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/manifest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

const (
	head = "apiVersion: sdjwt.dev/v1alpha1\nkind: SDCredential\nmetadata: {name: billing}\nspec:\n  issuerKeyRef: {name: corp}\n"
	// asJSON has a place for the claims.
	asJSON    = `{"apiVersion": "sdjwt.dev/v1alpha1", "kind": "SDCredential", "metadata": {"name": "billing"}, "spec": {"claims": %s}}`
	issuerKey = "apiVersion: sdjwt.dev/v1alpha1\nkind: IssuerKey\nmetadata: {name: corp}\nspec: {format: w3c-vc}\n"
)

func read(t *testing.T, text string) *manifest.Input {
	t.Helper()
	input, err := manifest.Read([]byte(text), "", "shop")
	if err != nil {
		t.Fatalf("%v in\n%s", err, text)
	}
	return input
}

func claimsOf(t *testing.T, text string) string {
	t.Helper()
	return string(read(t, text).Credential.Spec.Claims.Raw)
}

func TestNumbersStayExact(t *testing.T) {
	for written, want := range map[string]string{
		"9007199254740993":         "9007199254740993",
		"-12345678901234567890123": "-12345678901234567890123",
		"+12345678901234567890123": "12345678901234567890123",
		"0.10000000000000000001":   "0.10000000000000000001",
		"'4711'":                   `"4711"`,
	} {
		if got := claimsOf(t, head+"  claims:\n    v: "+written); got != `{"v":`+want+`}` {
			t.Errorf("%s gave %s", written, got)
		}
	}
}

func TestValuesMeanWhatTheyMeanToKubectl(t *testing.T) {
	for _, claims := range []string{
		"{a: yes, b: NO, c: 'yes', d: ~, e: null, f: 'null', g: , h: True, i: !!str 5}",
		"{a: 010, b: 0x1F, c: 1_000, d: .5, e: 1.2.3, f: 12:30, g: 2024-02-01, h: 1e999, i: 089, j: 0b11}",
		"{a: -x, b: '', c: é, d: a b, e: [], f: {}, g: ...x}",
		"{base: &b {k: 1, m: 2}, copy: *b, more: {<<: *b, m: 3}, both: {<<: [{k: 0}, *b]}}",
		"\n    text: |\n      two\n      lines\n",
	} {
		wantText, err := kubeyaml.YAMLToJSON([]byte(claims))
		var got, want any
		if err != nil || json.Unmarshal(wantText, &want) != nil || json.Unmarshal([]byte(claimsOf(t, head+"  claims: "+claims)), &got) != nil {
			t.Fatal(claims, err)
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Error(claims, diff)
		}
	}
}

func TestANameStaysAsItIsTyped(t *testing.T) {
	if got := claimsOf(t, head+"  claims: {x: 1, y: 2, on: 3}"); got != `{"on":3,"x":1,"y":2}` {
		t.Error(got)
	}
}

func TestEachWayToWriteAManifestGivesOneResult(t *testing.T) {
	yaml, object := head+"  claims: {a: 1}\n", fmt.Sprintf(asJSON, `{"a":1}`)
	for name, text := range map[string]string{
		"a byte order mark and CRLF": "\uFEFF" + strings.ReplaceAll(yaml, "\n", "\r\n"),
		"a Markdown fence":           "```yaml\n" + yaml + "```\n",
		"other documents":            "---\n# note\n---\nkind: Pod\nspec: {odd: 1}\n---\njust text\n---\n" + yaml + "---\n",
		"JSON with tabs":             strings.ReplaceAll(object, ", ", ",\n\t"),
		"a stream of JSON":           `{"kind": "Pod"}` + "\n" + object,
		"JSON between dashes":        `{"kind": "Pod"}` + "\n---\n" + object,
		"an array":                   "[" + object + "]",
		"a List":                     `{"kind": "List", "items": [` + object + "]}",
		"what kubectl get prints":    yaml + "status: {revision: 3}\n",
	} {
		if got := claimsOf(t, text); got != `{"a":1}` {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestAFaultIsNamed(t *testing.T) {
	bomb := "a0: &a0 [x, x, x, x, x, x, x, x]\n"
	for i := range 12 {
		bomb += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i+1, strings.Repeat(fmt.Sprintf("*a%d, ", i), 8))
	}
	for _, c := range [][2]string{
		{head + "  disclosible: []", `unknown field "spec.disclosible"`},
		{head + "  Plain: [a]", `unknown field "spec.Plain"`},
		{head + "  type: a\n  type: b", `line 7: "type" is given twice`},
		{head + "  batchSize: '2'", "spec.batchSize must be a whole number, not this string"},
		{head + "  claims: {a: .inf}", "line 6: JSON has no such value"},
		{head + "  claims: {a: !!binary aGk=}", "the tag !!binary"},
		{head + "\tclaims: {}", "line 6 has a tab"},
		{strings.Replace(head, "kind: ", "kind:\u00a0", 1), "line 2 has a tab or a no-break space"},
		{strings.Replace(head, "v1alpha1", "v1", 1), "needs apiVersion: sdjwt.dev/v1alpha1"},
		{strings.Replace(head, "SDCredential", "sdcredential", 1), `the file holds "sdcredential" "shop/billing"`},
		{head + "---\n" + strings.Replace(head, "billing", "other", 1), "shop/billing, shop/other; pick exactly one with --name"},
		{head + "---\n" + issuerKey + "---\n" + issuerKey, "IssuerKey shop/corp is in the file 2 times"},
		{head + "---\n" + strings.Replace(issuerKey, "format", "fromat", 1), `unknown field "spec.fromat"`},
		{fmt.Sprintf(asJSON, "\n{\"a\": NaN}"), "line 2, column 7 is not valid JSON"},
		{fmt.Sprintf(asJSON, `{}, "claims": {}`), `duplicate field "spec.claims"`},
		{"// note\n" + fmt.Sprintf(asJSON, "{}"), "starts with a comment"},
		{asJSON[:40], "cut short"},
		{head + "  type: caf\xe9", "line 6 is not text in UTF-8"},
		{"", "the file holds no object"},
		{bomb, "too large or too deep"},
		{"a: &a [*a]", "too large or too deep"},
	} {
		if _, err := manifest.Read([]byte(c[0]), "", "shop"); err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("%v, want %q", err, c[1])
		}
	}
}

func TestOnlyTheIssuerKeyThatIsNamedCounts(t *testing.T) {
	for metadata, want := range map[string]string{
		"{name: corp}": "w3c-vc", "{name: corp, namespace: shop}": "w3c-vc", "{name: corp, namespace: other}": "", "{name: other}": "",
	} {
		input := read(t, head+"---\n"+strings.Replace(issuerKey, "{name: corp}", metadata, 1))
		if string(input.IssuerKey.Format) != want {
			t.Errorf("%s: %q, want %q", metadata, input.IssuerKey.Format, want)
		}
	}
}

func TestSources(t *testing.T) {
	for _, c := range []struct{ ref, object, want, fault string }{
		{"secretKeyRef", "kind: Secret\ndata: {id: NDI=}", "42", ""},
		{"secretKeyRef", "kind: Secret\ndata: {id: NDI=}\nstringData: {id: wins}", "wins", ""},
		{"configMapKeyRef", "kind: ConfigMap\ndata: {id: NDI=}", "NDI=", ""},
		{"configMapKeyRef", "kind: ConfigMap\nbinaryData: {id: NDI=}", "42", ""},
		{"secretKeyRef", "kind: ConfigMap\ndata: {id: a}", "", "comes from the Secret shop/vendor; put that in the same file"},
		{"secretKeyRef", "kind: Secret\ndata: {id: not base64}", "", "put text in stringData"},
		{"configMapKeyRef", "kind: ConfigMap\ndata: {id: 42}", "", "put numbers in quotes"},
		{"configMapKeyRef", "kind: ConfigMap\ndata: {other: a}", "", `has no entry "id"`},
	} {
		input := read(t, head+"  claimsFrom: [{claim: licence, "+c.ref+": {name: vendor, key: id}}]\n---\nmetadata: {name: vendor}\n"+c.object)
		got, err := input.Source(input.Credential.Spec.ClaimsFrom[0])
		if string(got) != c.want || (err == nil) != (c.fault == "") || !strings.Contains(fmt.Sprint(err), c.fault) {
			t.Errorf("%s: %q, %v", c.object, got, err)
		}
	}
}

// FuzzRead checks that what is read, written as JSON, reads the same again: as
// JSON, and as YAML if that can hold it.
func FuzzRead(f *testing.F) {
	f.Add(head + "  claims: {a: &x [1, yes, 0x10, 12345678901234567890123], b: *x, <<: {c: ~}}\n---\n" + issuerKey)
	f.Add(fmt.Sprintf(asJSON, `{"a": [1.50, "\u00e9"]}`))
	f.Fuzz(func(t *testing.T, text string) {
		first, err := manifest.Read([]byte(text), "", "shop")
		if err != nil || first.Credential.Spec.Claims == nil {
			return
		}
		want, err := jsonvalue.Parse(first.Credential.Spec.Claims.Raw)
		if err != nil {
			return // issuance refuses these claims
		}
		written, _ := jsonvalue.Marshal(want)
		again := []string{fmt.Sprintf(asJSON, written)}
		if !strings.ContainsFunc(string(written), func(r rune) bool { return r >= utf8.RuneSelf-1 }) && len(written) < 1000 {
			again = append(again, "# YAML\n"+again[0])
		}
		for _, text := range again {
			got, _ := jsonvalue.Parse([]byte(claimsOf(t, text)))
			if diff := cmp.Diff(want, got); diff != "" {
				t.Fatal(text, diff)
			}
		}
	})
}

func TestListsNestOnlySoDeep(t *testing.T) {
	nested := func(levels int) string {
		return strings.Repeat("[", levels) + fmt.Sprintf(asJSON, "{}") + strings.Repeat("]", levels)
	}
	read(t, nested(4))
	if _, err := manifest.Read([]byte(nested(5)), "", "shop"); !strings.Contains(fmt.Sprint(err), "limit of 4 levels") {
		t.Errorf("got %v", err)
	}
}

func TestAKeyInTheFileHasTheClustersMaxDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{head: 0, head + "---\n" + issuerKey: 365 * 24 * time.Hour} {
		if got, err := read(t, text).IssuerKey.MaxDuration.Or(0); err != nil || got != want {
			t.Errorf("got %s (%v), want %s", got, err, want)
		}
	}
}

// FuzzSource checks that any bytes come out of a Secret as they went in.
func FuzzSource(f *testing.F) {
	f.Add("id", []byte("L-42\n"))
	f.Add("no", []byte{0xff, 0})
	f.Fuzz(func(t *testing.T, key string, value []byte) {
		if len(validation.IsConfigMapKey(key)) > 0 {
			return
		}
		secret := fmt.Sprintf("---\nkind: Secret\nmetadata: {name: s}\ndata: {%q: %q}\n", key, base64.StdEncoding.EncodeToString(value))
		got, err := read(t, head+secret).Source(v1alpha1.ClaimSource{SecretKeyRef: &v1alpha1.KeyRef{Name: "s", Key: key}})
		if err != nil || !bytes.Equal(got, value) {
			t.Fatalf("got %q (%v), want %q", got, err, value)
		}
	})
}

func TestEachFieldKnowsItsLine(t *testing.T) {
	for _, text := range []string{
		"# a comment\n---\nkind: List\nitems:\n- kind: A\n  spec:\n    list:\n    - 1\n    - a.b/c: 2\n",
		"{\"a\": \"\\/\"}\n\n{\"kind\": \"List\",\n\"items\": [\n{\"kind\": \"A\",\n\"spec\": {\n\"list\": [\n1,\n{\"a.b/c\": 2}]}}]}",
	} {
		objects, err := manifest.Objects([]byte(text), "shop")
		if err != nil {
			t.Fatal(err)
		}
		for field, want := range map[string]int{"": 5, "spec": 6, "spec.absent.deeper": 6, "spec.list[0]": 8, "spec.list[1][a.b/c]": 9, "spec.list[2]": 7} {
			if got := objects[len(objects)-1].Line(field); got != want {
				t.Errorf("%q is on line %d, want %d in\n%s", field, got, want, text)
			}
		}
	}
}
