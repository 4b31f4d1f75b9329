package sdjwt_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// nested returns claims that are this many levels deep.
func nested(levels int) string {
	return strings.Repeat(`{"a":`, levels-1) + "{}" + strings.Repeat("}", levels-1)
}

// chained returns a token that nests through disclosures alone.
func chained(levels int) string {
	value, tail := "{}", "~"
	for range levels - 1 {
		disclosure := encode(`["salt","a",` + value + `]`)
		value, tail = `{"_sd":["`+digest(disclosure)+`"]}`, tail+disclosure+"~"
	}
	return sign(issuerKey, plainHeader, value) + tail
}

func withDisclosures(n int) string {
	var digests, disclosures []string
	for i := range n {
		disclosure := encode(fmt.Sprintf(`["s","%d",0]`, i))
		digests, disclosures = append(digests, digest(disclosure)), append(disclosures, disclosure)
	}
	return sign(issuerKey, plainHeader, toJSON(sdjwt.Claims{"_sd": digests})) + "~" + strings.Join(disclosures, "~") + "~"
}

// flattened rewrites a compact token as RFC 9901, 8.2 says.
func flattened(token string) string {
	parts := strings.Split(token, "~")
	jwt, header := strings.Split(parts[0], "."), sdjwt.Claims{"disclosures": parts[1 : len(parts)-1]}
	if binding := parts[len(parts)-1]; binding != "" {
		header["kb_jwt"] = binding
	}
	return toJSON(sdjwt.Claims{"protected": jwt[0], "payload": jwt[1], "signature": jwt[2], "header": header})
}

type limit struct{ name, within, past, text string }

func tokenLimits() []limit {
	small := flattened(forge(plainHeader, "{}"))
	full := small + strings.Repeat(" ", sdjwt.MaxTokenSize-len(small))
	most, tooMany := withDisclosures(sdjwt.MaxDisclosures), withDisclosures(sdjwt.MaxDisclosures+1)
	deepest := forge(plainHeader, nested(sdjwt.MaxDepth))
	return []limit{
		{"size", full, full + " ", "1 MiB"},
		{"disclosures", most, tooMany, "10000 disclosures"},
		{"disclosures in JSON", flattened(most), flattened(tooMany), "10000 disclosures"},
		{"depth", deepest, forge(plainHeader, nested(sdjwt.MaxDepth+1)), "64 levels"},
		{"depth of 100000", deepest, forge(plainHeader, nested(100_000)), "64 levels"},
		{"depth through disclosures", chained(sdjwt.MaxDepth), chained(sdjwt.MaxDepth + 1), "64 levels"},
	}
}

func TestVerifyOnBothSidesOfEachLimit(t *testing.T) {
	for _, limit := range tokenLimits() {
		t.Run(limit.name, func(t *testing.T) {
			wantValid(t, verdict(limit.within, sdjwt.FormatSDJWT, unbound()))
			wantRefusal(t, verdict(limit.past, sdjwt.FormatSDJWT, unbound()), sdjwt.LimitExceeded, limit.text)
		})
	}
}

func TestIssueOnBothSidesOfEachLimit(t *testing.T) {
	text := func(n int) sdjwt.Claims { return sdjwt.Claims{"a": strings.Repeat("x", n)} }
	for _, c := range []struct {
		within, past sdjwt.Claims
		path, text   string
	}{
		{text(780_000), text(790_000), "*", "1 MiB"},
		{text(1), text(sdjwt.MaxTokenSize), "*", "1 MiB"},
		{object(nested(sdjwt.MaxDepth)), object(nested(sdjwt.MaxDepth + 1)), "$..*", "64 levels"},
		{object(nested(sdjwt.MaxDepth)), object(nested(sdjwt.MaxDepth + 1)), "a", "64 levels"},
		{flatClaims(9000), flatClaims(sdjwt.MaxDisclosures + 1), "*", "10000 disclosures"},
	} {
		o := sdjwt.IssueOptions{Key: issuerKey, Disclosable: []string{c.path}}
		wantValid(t, verdict(must(sdjwt.Issue(c.within, sdjwt.FormatSDJWT, o)), sdjwt.FormatSDJWT, unbound()))
		_, err := sdjwt.Issue(c.past, sdjwt.FormatSDJWT, o)
		wantRefusal(t, err, sdjwt.LimitExceeded, c.text)
	}
}

func TestCostlyOptionsAreRefused(t *testing.T) {
	const format = sdjwt.FormatSDJWT
	claims := sdjwt.Claims{"list": slices.Repeat([]any{1}, 20_000), strings.Repeat("n", 100_000): flatClaims(1000)}
	for text, o := range map[string]sdjwt.IssueOptions{
		"512 characters": {Disclosable: []string{strings.Repeat("a", 513)}},
		`one ".."`:       {Plain: []string{"$..a..b"}},
		"for paths":      {Disclosable: []string{"list[?count($..*) > 1]"}},
		"1 MiB":          {Decoys: 1 << 30},
		"8 MiB":          {Disclosable: []string{"*.*"}, Plain: []string{"list[*]"}},
	} {
		_, err := sdjwt.HiddenPaths(claims, format, o)
		wantRefusal(t, err, sdjwt.LimitExceeded, text)
	}
}

func TestPresentRefusesAnEnvelopePastTheLimit(t *testing.T) {
	const format = sdjwt.FormatEBSI
	credential := receive(must(sdjwt.Issue(sdjwt.Claims{"a": strings.Repeat("x", 700_000)}, format, issueOptions(format, "a"))), format)
	wantValid(t, verdict(must(credential.Present(presentOptions())), format, bound()))
	_, err := credential.Present(presentOptions("a"))
	wantRefusal(t, err, sdjwt.LimitExceeded, "1 MiB")
}

func flatClaims(n int) sdjwt.Claims {
	claims := sdjwt.Claims{}
	for i := range n {
		claims[fmt.Sprintf("c%05d", i)] = "v"
	}
	return claims
}
