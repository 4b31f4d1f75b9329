package cli_test

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"unicode"

	"github.com/google/go-cmp/cmp"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/vectors"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func succeed(t *testing.T, stdin string, args ...string) string {
	t.Helper()
	r := run(t, stdin, args...)
	if r.code != 0 {
		t.Fatalf("%s: exit code %d\n%s", args[0], r.code, r.stderr)
	}
	return r.stdout
}

func TestPublicVectorsGiveTheirPayload(t *testing.T) {
	for _, v := range vectors.Load(t, "*/*") {
		t.Run(v.Name, func(t *testing.T) {
			want, err := jsonvalue.ParseObject(v.Expected)
			must(t, err)
			args := []string{"verify", "--jwks", writeTemp(t, v.IssuerJWKS), "--format", string(v.Format), "--at", fmt.Sprint(v.Now)}
			if want["status"] != nil {
				args = append(args, "--no-status") // their lists are on other people's servers
			}
			if v.KeyBinding == nil {
				args = append(args, "--no-key-binding")
			} else {
				args = append(args, "--audience", v.KeyBinding.Audience, "--nonce", v.KeyBinding.Nonce)
			}
			got, err := jsonvalue.ParseObject([]byte(succeed(t, v.Token(), args...)))
			must(t, err)
			if diff := cmp.Diff(want, got); diff != "" {
				t.Error(diff)
			}
			drawn := succeed(t, v.Token(), "inspect")
			if strings.Contains(drawn, "── x5c: ") && !strings.Contains(drawn, "── subject: ") {
				t.Errorf("the leaf is not shown in\n%s", drawn)
			}
		})
	}
}

func TestEachFormatIsIssuedPresentedAndVerified(t *testing.T) {
	key := writeTemp(t, []byte(succeed(t, "", "keygen")))
	all := []string{"Compact", "Flattened", "General"}
	for format, c := range map[sdjwt.Format]struct {
		vct            string
		serializations []string
		envelope       bool
	}{
		sdjwt.FormatVC: {"Badge", all, false}, sdjwt.FormatSDJWT: {"", all, false}, sdjwt.FormatW3C: {"Badge", all, false},
		sdjwt.FormatEBSI: {"Badge", all, true}, sdjwt.FormatDraft06: {"", all, true}, sdjwt.FormatDraft02: {"", all[:1], true},
		sdjwt.FormatVC2023: {"Badge", all[:1], false},
	} {
		for _, serialization := range c.serializations {
			t.Run(string(format)+" "+serialization, func(t *testing.T) {
				manifest := fmt.Sprintf(`{"apiVersion": "sdjwt.dev/v1alpha1", "kind": "SDCredential",
					"spec": {"type": %q, "serialization": %q, "claims": {"team": "shop", "salary": 1}}}`, c.vct, serialization)
				dir := filepath.Join(t.TempDir(), "out")
				succeed(t, manifest, "issue", "--key", key, "--issuer", "did:web:issuer.example", "--format", string(format), "--out", dir)
				for _, envelope := range []bool{false, c.envelope} {
					shown := succeed(t, "", "present", dir, "-d", "team", "--audience", audience, "--nonce", "n", fmt.Sprint("--envelope=", envelope))
					claims := succeed(t, shown, "verify", "--jwks", key, "--format", string(format), "--audience", audience, "--nonce", "n")
					for _, output := range []string{claims, succeed(t, shown, "inspect")} {
						if !strings.Contains(output, `"shop"`) || strings.Contains(output, "salary") {
							t.Error(output)
						}
					}
				}
			})
		}
	}
}

var lineOfInspect = regexp.MustCompile(`^([│ ]*[├└]── .*|UNVERIFIED: .*|Format [-a-z0-9]+ \(guessed\), compact serialization|A status list, not a credential|` +
	`Header|Certificate \(the leaf of x5c\)|Claims|Statuses|Disclosures that have no place in the claims|Key binding|No key binding|Notes|Problems|)\n$`)

// FuzzInspect checks that no token puts a control character on the terminal, or
// a line outside the tree.
func FuzzInspect(f *testing.F) {
	f.Add(`{"alg":"ES256","\u001b":"\n"}`, `{"exp":1e99,"a\nb":["\u009b",{"...":"x"}],"_sd":["y"]}`, `{"iat":"2030-01-01T00:00:00Z"}`)
	f.Add(`{"alg":"\u001b","crit":["\u0007"]}`, `{"_sd_alg":"\u202e"}`, `{}`)
	f.Fuzz(func(t *testing.T, header, payload, binding string) {
		jwt := func(payload string) string {
			return jose.Encode([]byte(header)) + "." + jose.Encode([]byte(payload)) + ".c2ln"
		}
		r := run(t, jwt(payload)+"~"+jwt(binding), "inspect")
		if r.code > 1 || strings.ContainsFunc(r.stdout+r.stderr, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }) {
			t.Fatalf("%#v", r)
		}
		for line := range strings.Lines(r.stdout) {
			if !lineOfInspect.MatchString(line) {
				t.Fatalf("%q in\n%s", line, r.stdout)
			}
		}
	})
}
