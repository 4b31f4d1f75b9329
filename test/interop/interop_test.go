//go:build interop

// Package interop_test passes tokens between sdjwt and npm's @sd-jwt packages.
// run.sh installs those, and runs it.
package interop_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	audience = "https://payments.example"
	issuer   = "https://issuer.example"
	vct      = "https://example.com/workload"

	// Both issuers hide the same claims, and both holders show the same.
	claims = `{"team": "shöp 😀", "salary": 1.5, "roles": ["read", "refund"], "address": {"city": "Oslo", "street": "Storgata"}, "level": 3}`
	shown  = `{"team": "shöp 😀", "roles": ["refund"], "address": {"city": "Oslo"}, "level": 3, "iss": "` + issuer + `"}`

	hiddenPaths = `["team", "salary", "roles[*]", "address", "address.*"]`
	hiddenFrame = `{"_sd": ["team", "salary", "address"], "_sd_decoy": 2, "roles": {"_sd": [0, 1]}, "address": {"_sd": ["city", "street"]}}`
	shownPaths  = "team roles[1] address.city"
	shownFrame  = `{"team": true, "roles": {%q: true}, "address": {"city": true}}`
)

// A request and an answer are as peer.js describes them.
type request struct {
	Step     string          `json:"step"`
	Format   sdjwt.Format    `json:"format"`
	Key      json.RawMessage `json:"key"`
	Token    string          `json:"token,omitempty"`
	Claims   sdjwt.Claims    `json:"claims,omitempty"`
	Frame    json.RawMessage `json:"frame,omitempty"`
	Hash     sdjwt.Hash      `json:"hash,omitempty"`
	Audience string          `json:"audience,omitempty"`
	Nonce    string          `json:"nonce,omitempty"`
}

type answer struct {
	Token   string       `json:"token"`
	Claims  sdjwt.Claims `json:"claims"`
	Paths   []string     `json:"paths"`
	Refusal string       `json:"refusal"`
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func decode[T any](text string) (value T) {
	err := json.Unmarshal([]byte(text), &value)
	return must(value, err)
}

// A trial is one choice of format and keys.
type trial struct {
	*testing.T
	format               sdjwt.Format
	hash                 sdjwt.Hash
	issuerKey, holderKey *sdjwt.PrivateKey
}

// A party is an implementation in each of the three roles. An empty nonce means no key binding.
type party interface {
	issue() string
	present(credential, nonce string) string
	verify(presentation, nonce string) answer
}

type (
	ours   struct{ *trial }
	theirs struct{ *trial }
)

func (o ours) file(data []byte) string {
	name := filepath.Join(o.TempDir(), "key")
	return must(name, os.WriteFile(name, data, 0o600))
}

func (o ours) run(stdin string, args ...string) (stdout, failure string) {
	var out, errOut bytes.Buffer
	args = append([]string{"sdjwt"}, append(args, "--format", string(o.format))...)
	if cli.Run(o.Context(), cli.Env{Args: args, Stdin: strings.NewReader(stdin), Stdout: &out, Stderr: &errOut, Now: time.Now}) != 0 {
		return "", errOut.String()
	}
	return strings.TrimSpace(out.String()), ""
}

func (o ours) succeed(stdin string, args ...string) string {
	stdout, failure := o.run(stdin, args...)
	if failure != "" {
		o.Fatal(failure)
	}
	return stdout
}

func (t *trial) credentialType() string {
	if t.format == sdjwt.FormatVC {
		return vct
	}
	return ""
}

func (t *trial) publicKey(key *sdjwt.PrivateKey) []byte { return must(key.Public().MarshalJSON()) }

func (o ours) issue() string {
	manifest := fmt.Sprintf(`{"apiVersion": "sdjwt.dev/v1alpha1", "kind": "SDCredential", "spec": {"type": %q, "claims": %s,
		"disclosable": %s, "decoys": {"count": 2}, "hashAlgorithm": %q, "holder": {"binding": "Provided", "publicKey": %s}}}`,
		o.credentialType(), claims, hiddenPaths, o.hash, o.publicKey(o.holderKey))
	dir := o.TempDir()
	o.succeed(manifest, "issue", "--key", o.file(must(o.issuerKey.JWK())), "--issuer", issuer, "--out", dir)
	return string(must(os.ReadFile(filepath.Join(dir, "credential"))))
}

func (o ours) present(credential, nonce string) string {
	args := []string{"present", "-", "--jwks", o.file(o.publicKey(o.issuerKey)), "--disclose"}
	args = append(args, strings.Fields(shownPaths)...)
	if nonce != "" {
		args = append(args, "--key", o.file(must(o.holderKey.JWK())), "--audience", audience, "--nonce", nonce)
	}
	return o.succeed(credential, args...)
}

func (o ours) verify(presentation, nonce string) answer {
	binding := "--no-key-binding"
	if nonce != "" {
		binding = "--nonce=" + nonce
	}
	stdout, failure := o.run(presentation, "verify", "--jwks", o.file(o.publicKey(o.issuerKey)), "--audience", audience, binding)
	if failure != "" {
		return answer{Refusal: failure}
	}
	return answer{Claims: decode[sdjwt.Claims](stdout)}
}

func (t theirs) ask(r request) answer {
	r.Format, r.Audience = t.format, audience
	node := exec.CommandContext(t.Context(), "node", "peer.js")
	node.Stdin, node.Stderr = bytes.NewReader(must(json.Marshal(r))), t.Output()
	output, err := node.Output()
	if err != nil {
		t.Fatalf("node peer.js (has run.sh installed its packages?): %v", err)
	}
	a := decode[answer](string(output))
	if a.Refusal != "" && r.Step != "verify" {
		t.Fatal(a.Refusal)
	}
	return a
}

func (t theirs) issue() string {
	all := decode[sdjwt.Claims](claims)
	maps.Copy(all, sdjwt.Claims{"iss": issuer, "exp": time.Now().Add(time.Hour).Unix(), "cnf": sdjwt.Claims{"jwk": t.holderKey.Public()}})
	if t.credentialType() != "" {
		all["vct"] = vct
	}
	return t.ask(request{Step: "issue", Key: must(t.issuerKey.JWK()), Claims: all, Frame: []byte(hiddenFrame), Hash: t.hash}).Token
}

func (t theirs) present(credential, nonce string) string {
	// Their indices count decoys, so ask which place the last role has.
	var lastRole string
	for _, path := range t.ask(request{Step: "list", Token: credential}).Paths {
		if index, ok := strings.CutPrefix(path, "roles."); ok {
			lastRole = index
		}
	}
	frame := fmt.Appendf(nil, shownFrame, lastRole)
	return t.ask(request{Step: "present", Key: must(t.holderKey.JWK()), Token: credential, Frame: frame, Nonce: nonce}).Token
}

func (t theirs) verify(presentation, nonce string) answer {
	return t.ask(request{Step: "verify", Key: t.publicKey(t.issuerKey), Token: presentation, Nonce: nonce})
}

func (t *trial) expectShown(a answer) {
	t.Helper()
	want := decode[sdjwt.Claims](shown)
	if t.credentialType() != "" {
		want["vct"] = vct
	}
	for _, name := range []string{"iat", "nbf", "exp", "cnf"} {
		delete(a.Claims, name)
	}
	if diff := cmp.Diff(answer{Claims: want}, a); diff != "" {
		t.Error(diff)
	}
}

func (t *trial) expectRefusal(a answer, phrase string) {
	t.Helper()
	if !strings.Contains(strings.ToLower(a.Refusal), phrase) {
		t.Errorf("%+v, want a refusal about %s", a, phrase)
	}
}

// pass takes a credential through each holder to the other side's verifier.
func (t *trial) pass(credential string) {
	for _, pair := range [][2]party{{ours{t}, theirs{t}}, {theirs{t}, ours{t}}} {
		holder, verifier := pair[0], pair[1]
		t.Logf("from the holder %T to the verifier %T", holder, verifier)
		t.expectShown(verifier.verify(holder.present(credential, ""), ""))

		bound := holder.present(credential, "1234")
		t.expectShown(verifier.verify(bound, "1234"))
		t.expectRefusal(verifier.verify(bound, "5678"), "nonce")
		// All disclosures, under the key binding that was made for some.
		t.expectRefusal(verifier.verify(credential+bound[strings.LastIndexByte(bound, '~')+1:], "1234"), "sd_hash")
	}
}

func TestTokensPassBothWays(t *testing.T) {
	for _, format := range []sdjwt.Format{sdjwt.FormatSDJWT, sdjwt.FormatVC} {
		for algorithm, hash := range map[sdjwt.Algorithm]sdjwt.Hash{sdjwt.ES256: sdjwt.SHA256, sdjwt.ES384: sdjwt.SHA384, sdjwt.ES512: sdjwt.SHA512} {
			for _, side := range []string{"us", "them"} {
				t.Run(fmt.Sprint(format, " ", algorithm, " issued by ", side), func(t *testing.T) {
					c := &trial{t, format, hash, must(sdjwt.GenerateKey(algorithm)), must(sdjwt.GenerateKey(algorithm))}
					c.pass(map[string]party{"us": ours{c}, "them": theirs{c}}[side].issue())
				})
			}
		}
	}
}
