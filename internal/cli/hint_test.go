package cli_test

import (
	"crypto/sha256"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/vectors"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// forge signs a token with one disclosure, which the payload names as @.
func forge(t *testing.T, key *sdjwt.PrivateKey, typ, payload, disclosure string) string {
	encoded := jose.Encode([]byte(disclosure))
	sum := sha256.Sum256([]byte(encoded))
	claims, err := jsonvalue.ParseObject([]byte(strings.ReplaceAll(payload, `[@]`, `["`+jose.Encode(sum[:])+`"]`)))
	must(t, err)
	jwt, err := jose.SignJWT(string(key.Algorithm), key.Signer, map[string]any{"typ": typ}, claims)
	must(t, err)
	return jwt + "~" + encoded + "~"
}

var hintedFlags = regexp.MustCompile(`(?m)^sdjwt: hint: .*, (?:use (--.*)|run: sdjwt (.*))$`)

// follow returns the call that a refusal's hint leads to, or nil. A shell reads a whole command.
func follow(t *testing.T, args []string, r result) []string {
	match := hintedFlags.FindStringSubmatch(r.stderr)
	switch {
	case match == nil:
		return nil
	case match[1] != "":
		return append(args, strings.Fields(match[1])...)
	}
	words, err := exec.CommandContext(t.Context(), "sh", "-c", `printf '%s\n' `+match[2]).Output()
	must(t, err)
	return strings.Split(strings.TrimSuffix(string(words), "\n"), "\n")
}

func TestAHintNeverLeadsToWeakerChecks(t *testing.T) {
	const team, vc, plain = `["salt","team","shop"]`, `{"vct":"badge","_sd_alg":"sha-256","_sd":[@]}`, `{"_sd_alg":"sha-256","_sd":[@]}`
	const w3c = `{"@context":["https://www.w3.org/ns/credentials/v2"],"type":"VerifiableCredential","issuer":"a","_sd":[@]}`
	key := mounttest.NewKey(t)
	cut := func(token string) string { return strings.TrimSuffix(token, "~") }
	bare := func(token string) string { jwt, _, _ := strings.Cut(token, "~"); return jwt }
	const noTilde = "Malformed: in the format sd-jwt-vc a token ends with ~ or a key binding JWT, and this one lacks its final ~"
	for name, c := range map[string]struct {
		token, flags string
		hint         string // how it ends; empty for none
		refusal      string // after the hint is followed; empty for a pass
	}{
		"the older typ":             {forge(t, key, "vc+sd-jwt", vc, team), "", "use --typ vc+sd-jwt", ""},
		"which keeps exp visible":   {forge(t, key, "vc+sd-jwt", vc, `["salt","exp",4000000000]`), "", "use --typ vc+sd-jwt", "BadDisclosure"},
		"and vct too":               {forge(t, key, "vc+sd-jwt", plain, `["salt","vct","badge"]`), "", "use --typ vc+sd-jwt", "BadDisclosure"},
		"the older typ without vct": {forge(t, key, "vc+sd-jwt", plain, team), "", "", "WrongType"},
		"today's typ without vct":   {forge(t, key, "dc+sd-jwt", plain, team), "", "", "needs the claim vct"},
		"vct with another typ":      {forge(t, key, "JWT", vc, team), "", "", "WrongType"},
		"a W3C body of no format":   {forge(t, key, "JWT", `{"vc":{},"_sd":[@]}`, team), "", "", "WrongType"},
		"a status list":             {forge(t, key, "statuslist+jwt", plain, team), "", "", "WrongType"},
		"no final tilde":            {cut(forge(t, key, "dc+sd-jwt", vc, team)), "", "", noTilde},
		"nor today's typ":           {cut(forge(t, key, "vc+sd-jwt", vc, team)), "", "", noTilde},
		"nor any type":              {cut(forge(t, key, "JWT", plain, team)), "", "", noTilde},
		"nor any disclosure":        {bare(forge(t, key, "JWT", plain, team)), "", "", noTilde},
		"a W3C credential":          {forge(t, key, "vc+sd-jwt", w3c, team), "", "--no-key-binding --format w3c-vc --typ vc+sd-jwt", ""},
		"a plain SD-JWT":            {forge(t, key, "a+sd-jwt", plain, team), "", "--no-key-binding --format sd-jwt --typ a+sd-jwt", ""},
		"a typ that is a command":   {forge(t, key, "a;b", plain, team), "", "use --format sd-jwt", ""},
		"an access token":           {bare(forge(t, key, "at+jwt", `{"sub":"a"}`, team)), "", "", "nothing in it shows that it is an SD-JWT"},
		"with a tilde added":        {bare(forge(t, key, "at+jwt", `{"sub":"a"}`, team)) + "~", "", "", "WrongType"},
		"the format of 2023":        {cut(forge(t, key, "vc+sd-jwt", `{"type":"a","_sd_alg":"sha-256","_sd":[@]}`, team)), "", "", "looks like the format sd-jwt-vc-2023"},
		"another typ than asked":    {forge(t, key, "b+sd-jwt", plain, team), "--typ=a+sd-jwt", "", "WrongType"},
		"a W3C issuer":              {forge(t, key, "vc+sd-jwt", w3c, team), "--issuer=a", "--no-key-binding --format w3c-vc --typ vc+sd-jwt", ""},
		"another W3C issuer":        {forge(t, key, "vc+sd-jwt", w3c, team), "--issuer=b", "", "UntrustedIssuer"},
		"a chosen format":           {forge(t, key, "a+sd-jwt", plain, team), "--format=w3c-vc", "", "Malformed"},
		"a wrongly chosen format":   {forge(t, key, "vc+sd-jwt", vc, team), "--format=w3c-vc", "--no-key-binding --format sd-jwt-vc --typ vc+sd-jwt", ""},
	} {
		t.Run(name, func(t *testing.T) {
			args := append([]string{"verify", "--jwks", writeTemp(t, []byte(toJSON(key.Public()))), "--audience", "it's $us", "--no-key-binding"}, strings.Fields(c.flags)...)
			r := run(t, c.token, args...)
			if r.code != 1 || strings.Contains(r.stderr, "hint") != (c.hint != "") || !strings.HasSuffix(r.stderr, c.hint+"\n") {
				t.Fatalf("got %+v, want the hint %q", r, c.hint)
			}
			if next := follow(t, args, r); next != nil {
				if !strings.Contains(strings.Join(next, " "), "--audience it's $us") {
					t.Errorf("the hint leads to %q", next)
				}
				r = run(t, c.token, next...)
			}
			if (r.code == 0) != (c.refusal == "") || !strings.Contains(r.stderr, c.refusal) || strings.Contains(r.stderr, "hint") {
				t.Errorf("got %+v, want %q", r, c.refusal)
			}
		})
	}
}

// keyDID finds an issuer whose DID is its key, so that no file of keys is needed.
var keyDID = regexp.MustCompile(`"(?:iss":|issuer":\s*\{\s*"id":)\s*"(did:(?:key|jwk):[^"]+)"`)

func TestTokensOfOtherProductsNeedOneHintAtMost(t *testing.T) {
	brokenRules := map[string]string{
		"wild/sphereon-draft06-kb":       "KeyBindingInvalid: the key binding has no sd_hash",
		"wild/waltid-w3c-no-final-tilde": "lacks its final ~",
		"wild/procivis-didkey":           "WrongType: the format sd-jwt-vc needs the typ header dc+sd-jwt",
	}
	for _, v := range vectors.Load(t, "wild/*") {
		check := func(t *testing.T, flag, trusted string) {
			args := []string{"verify", flag, trusted, "--at", fmt.Sprint(v.Now), "--no-status", "--no-key-binding"}
			if v.KeyBinding != nil {
				args = append(args[:len(args)-1], "--audience", v.KeyBinding.Audience, "--nonce", v.KeyBinding.Nonce)
			}
			r := run(t, v.Token(), args...)
			if next := follow(t, args, r); next != nil {
				r = run(t, v.Token(), next...)
			}
			if rule, broken := brokenRules[v.Name]; broken || r.code != 0 {
				if !broken || r.code != 1 || !strings.Contains(r.stderr, rule) || strings.Contains(r.stderr, "hint") {
					t.Errorf("got %+v, want %q", r, rule)
				}
				return
			}
			want, err := jsonvalue.ParseObject(v.Expected)
			must(t, err)
			got, err := jsonvalue.ParseObject([]byte(r.stdout))
			must(t, err)
			if diff := cmp.Diff(want, got); diff != "" {
				t.Error(diff)
			}
		}
		t.Run(v.Name, func(t *testing.T) { check(t, "--jwks", writeTemp(t, v.IssuerJWKS)) })
		if id := keyDID.FindSubmatch(v.Expected); id != nil && v.Format != sdjwt.FormatEBSI {
			t.Run(v.Name+" by its DID", func(t *testing.T) { check(t, "--issuer", string(id[1])) })
		}
	}
}
