package cli_test

import (
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
)

func TestInspectDrawsWhatItCanAndListsTheProblems(t *testing.T) {
	const team, vc = `["salt","team","shop"]`, `{"vct":"badge","_sd_alg":"sha-256","_sd":[@]}`
	key := mounttest.NewKey(t)
	good := forge(t, key, "dc+sd-jwt", vc, team)
	jwt, disclosure, _ := strings.Cut(strings.TrimSuffix(good, "~"), "~")
	parts := strings.Split(jwt, ".")
	with := func(old, changed string) string {
		return forge(t, key, "dc+sd-jwt", strings.Replace(vc, old, changed, 1), team)
	}
	for name, c := range map[string]struct {
		token, flags string
		problems     []string
		also         string
	}{
		"a sound token":       {good, "", nil, "Format sd-jwt-vc (guessed)"},
		"no _sd_alg":          {with(`"_sd_alg":"sha-256",`, ""), "", nil, "Notes\n└── it has no _sd_alg"},
		"no final tilde":      {strings.TrimSuffix(good, "~"), "", []string{"no final ~"}, ""},
		"neither":             {strings.TrimSuffix(forge(t, key, "JWT", `{"_sd":[@]}`, team), "~"), "", []string{"no final ~"}, "it has no _sd_alg"},
		"the older typ":       {forge(t, key, "vc+sd-jwt", vc, team), "", []string{"needs the typ header dc+sd-jwt"}, ""},
		"the wrong format":    {good, "--format=w3c-vc", []string{"a W3C credential needs"}, "Format w3c-vc,"},
		"a hidden exp":        {forge(t, key, "dc+sd-jwt", `{"vct":"a","team":"shop","_sd":[@]}`, `["salt","exp",1]`), "", []string{"keeps visible"}, "exp: 1 ("},
		"an unknown hash":     {with("sha-256", "SHA256"), "", []string{"_sd_alg must be"}, ""},
		"several problems":    {strings.TrimSuffix(with(`"vct":"badge"`, `"exp":1`), "~"), "", []string{"no final ~", "needs the claim vct", "Expired"}, ""},
		"a stray disclosure":  {good + jose.Encode([]byte(`["s","role","admin"]`)) + "~", "", []string{"match no digest"}, `disclosure 2: ["s","role","admin"]`},
		"a damaged one":       {good + "abc~", "", []string{"BadDisclosure"}, "disclosure 2: it cannot be decoded"},
		"a damaged header":    {"abc." + parts[1] + "." + parts[2] + "~" + disclosure + "~", "", []string{"header"}, ""},
		"padding":             {jwt + "==~" + disclosure + "~", "", []string{"without padding", "signature"}, ""},
		"a shortened token":   {good + "eyJ…", "", []string{"shortened with dots", "no final ~", "BadDisclosure"}, ""},
		"a proof of nothing":  {good + jwt, "", []string{"typ is not kb+jwt"}, "Key binding\n"},
		"misplaced JSON part": {toJSON(map[string]any{"protected": parts[0], "payload": parts[1], "signature": parts[2], "disclosures": []string{disclosure}}), "", []string{"stand where"}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			output := succeed(t, c.token, append([]string{"inspect"}, strings.Fields(c.flags)...)...)
			_, listed, _ := strings.Cut(output, "\nProblems\n")
			if !strings.Contains(output, `team: "shop"`) || !strings.Contains(output, c.also) || strings.Count(listed, "── ") != len(c.problems) {
				t.Fatal(output)
			}
			for _, problem := range c.problems {
				if !strings.Contains(listed, problem) {
					t.Errorf("%q is not in\n%s", problem, listed)
				}
			}
		})
	}
	if r := run(t, "not.a.token", "inspect"); r.code != 1 || r.stdout != "" || !strings.Contains(r.stderr, "Malformed") {
		t.Errorf("%+v", r)
	}
}

func TestInspectShowsAStatusListAndALeaf(t *testing.T) {
	p := newPartner(t)
	p.certify(p.authority, "PID DS 01\x1b", "https://idp.example/a")
	p.Statuses.Set(7, statuslist.Revoked)
	leaf := []string{`subject: CN=PID DS 01\1B,C=EU`, "URI name: https://idp.example/a", "DNS name: idp.example", "valid from: ", "valid until: ", "in 24 hours"}
	for token, lines := range map[string][]string{
		p.Issue(testissuer.Claims()).Present(): leaf,
		p.List().Spec.Token:                    append([]string{"A status list", p.ListURI, "entries: 16384", "revoked: 1\n"}, leaf...),
	} {
		fresh, stale := runAt(t, p.now, token, "inspect").stdout, runAt(t, p.now.Add(25*time.Hour), token, "inspect").stdout
		for _, line := range lines {
			if !strings.Contains(fresh, line) || strings.Contains(fresh, "Problems") {
				t.Errorf("want %q and no problem in\n%s", line, fresh)
			}
		}
		if !strings.Contains(stale, " expired at ") || !strings.Contains(stale, "leaf is outside its dates") {
			t.Error(stale)
		}
	}
}
