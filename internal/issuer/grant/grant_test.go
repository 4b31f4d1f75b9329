package grant_test

import (
	"fmt"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
)

func compile(spec string) (*grant.Set, error) {
	key := new(v1alpha1.IssuerKey)
	if err := yaml.UnmarshalStrict([]byte("{metadata: {namespace: home}, spec: {"+spec+"}}"), key); err != nil {
		return nil, err
	}
	return grant.Compile(key)
}

func mustCompile(t *testing.T, grants string) *grant.Set {
	t.Helper()
	set, err := compile("grants: [" + grants + "]")
	if err != nil {
		t.Fatal(err)
	}
	return set
}

func namespace(name string) grant.Namespace {
	return grant.Namespace{Name: name, Labels: map[string]string{"name": name}}
}

var billing = grant.SubjectOf(&v1alpha1.SDCredential{ObjectMeta: metav1.ObjectMeta{Namespace: "shop"}}, map[string]any{"team": "shop"}, []string{"team"})

func TestWhoMayHaveWhat(t *testing.T) {
	for _, c := range []struct{ name, grants, namespace, types, refusal string }{
		{"home needs no grant", "", "home", "a", ""},
		{"others do", "", "shop", "a", "no grant serves the namespace shop"},
		{"another's grant leaves home free", "{namespaces: [shop], types: [b]}", "home", "a", ""},
		{"a grant that names home binds it", "{namespaces: [home], types: [b]}", "home", "a", "lists the credential's type"},
		{"so does one that selects it", "{namespaceSelector: {}, rule: 'false'}", "home", "a", "the rule is false"},
		{"a selector matches", "{namespaceSelector: {matchLabels: {name: shop}}}", "shop", "a", ""},
		{"and no more", "{namespaceSelector: {matchLabels: {name: shop}}}", "bank", "a", "no grant serves"},
		{"every type is listed", "{namespaces: [shop], types: [a, b]}", "shop", "a b", ""},
		{"two grants do not add up", "{namespaces: [shop], types: [a]}, {namespaces: [shop], types: [b]}", "shop", "a b", "type"},
		{"a rule sees all three", `{namespaces: [shop], rule: "claims.team == object.metadata.namespace && hidden == ['team']"}`, "shop", "a", ""},
		{"an error refuses", `{namespaces: [shop], rule: "claims.taem == 'shop'"}`, "shop", "a", "grants[0]"},
		{"a later grant may allow", "{namespaces: [shop], rule: 'false'}, {namespaces: [shop]}", "shop", "a", ""},
		{"but not one for another type", "{namespaces: [shop], types: [b]}, {namespaces: [shop], rule: 'false'}", "shop", "a", "grants[1]"},
	} {
		set := mustCompile(t, c.grants)
		terms, err := set.Allow(namespace(c.namespace), strings.Fields(c.types), billing)
		if (err == nil) != (c.refusal == "") || !strings.Contains(fmt.Sprint(err), c.refusal) {
			t.Errorf("%s: got %v, want %q", c.name, err, c.refusal)
		}
		if err == nil && !set.Upholds(namespace(c.namespace), terms) {
			t.Errorf("%s: its own terms are not upheld", c.name)
		}
	}
}

func TestWhatBecomesOfEarlierTerms(t *testing.T) {
	const rule = `rule: "claims.team == 'shop'"`
	shop := namespace("shop")
	terms, err := mustCompile(t, "{namespaces: [shop], "+rule+"}").Allow(shop, []string{"a"}, billing)
	if err != nil {
		t.Fatal(err)
	}
	for grants, want := range map[string]struct{ upheld, covered, allowedAgain bool }{
		"{namespaces: [bank, shop], types: [a], " + rule + "}": {true, true, true},
		"{namespaces: [shop]}":                                 {true, true, true},
		"{namespaces: [shop], rule: 'has(claims.team)'}":       {false, true, true},
		"{namespaces: [shop], rule: 'false'}":                  {false, true, false},
		"{namespaces: [shop], types: [b], " + rule + "}":       {},
		"{namespaces: [bank], " + rule + "}":                   {},
	} {
		set := mustCompile(t, grants)
		_, err := set.Reconsider(shop, terms, billing)
		if set.Upholds(shop, terms) != want.upheld || set.Covers(shop, terms) != want.covered || (err == nil) != want.allowedAgain {
			t.Errorf("%s: upheld %v, covered %v, and %v", grants, set.Upholds(shop, terms), set.Covers(shop, terms), err)
		}
	}
}

func TestAFaultyGrantNamesItsField(t *testing.T) {
	for spec, field := range map[string]string{
		"grantGrace: soon": "spec.grantGrace",
		"grants: [{namespaces: [a]}, {namespaces: [a], rule: 'claims.'}]": "spec.grants[1].rule",
		"grants: [{namespaceSelector: {matchLabels: {'a b': c}}}]":        "spec.grants[0].namespaceSelector",
	} {
		if _, err := compile(spec); !strings.HasPrefix(fmt.Sprint(err), field) {
			t.Errorf("%s: got %v", spec, err)
		}
	}
}
