package teststore

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/markdown"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Policy is the name under which a [Vault] has the manual's policy.
const Policy = "sdjwt"

// A Vault is a development server with a transit engine.
type Vault struct {
	process
	URL string
	// TokenFile holds a token that has the manual's policy and no other.
	TokenFile string
	root      string
}

// Fields are the members of a request to Vault.
type Fields = map[string]string

// StartVault starts a Vault for one test.
func StartVault(t testing.TB) *Vault {
	program, address, dir := testserver.Program(t, "vault"), testserver.FreeAddress(t), t.TempDir()
	v := &Vault{URL: "http://" + address, TokenFile: filepath.Join(dir, "token"), root: rand.Text()}
	server := exec.Command(program, "server", "-dev", "-dev-no-store-token", "-dev-root-token-id="+v.root, "-dev-listen-address="+address)
	server.Env = []string{"HOME=" + dir, "PATH=" + os.Getenv("PATH")}
	v.process = process{t, testserver.Start(t, address, server)}
	testcluster.Eventually(t, func() error {
		_, err := v.try(http.MethodPost, "sys/mounts/transit", Fields{"type": "transit"})
		return err
	})
	blocks := markdown.Read(t, filepath.Join(testcluster.Root(), "docs", "keystores.md")).Blocks
	policy := blocks[slices.IndexFunc(blocks, func(b markdown.Block) bool { return b.Language == "hcl" })]
	v.Write("sys/policies/acl/"+Policy, Fields{"policy": policy.Text})
	v.NewToken()
	return v
}

// NewToken puts a new token in TokenFile, and returns it.
func (v *Vault) NewToken() string {
	var answer struct {
		Auth struct {
			Token string `json:"client_token"`
		}
	}
	v.check(json.Unmarshal(v.Write("auth/token/create", Fields{"policies": Policy, "no_default_policy": "true"}), &answer))
	v.check(os.WriteFile(v.TokenFile+".new", []byte(answer.Auth.Token+"\n"), 0o600))
	v.check(os.Rename(v.TokenFile+".new", v.TokenFile))
	return answer.Auth.Token
}

// Write does what `vault write` does with the root token.
func (v *Vault) Write(path string, fields Fields) []byte {
	v.t.Helper()
	answer, err := v.try(http.MethodPost, path, fields)
	v.check(err)
	return answer
}

// CLI returns a shell command that runs as Vault's administrator.
func (v *Vault) CLI(script string) *exec.Cmd {
	shell := exec.Command("sh", "-c", script)
	shell.Env = []string{"HOME=" + v.t.TempDir(), "PATH=" + os.Getenv("PATH"), "VAULT_ADDR=" + v.URL, "VAULT_TOKEN=" + v.root}
	return shell
}

func (v *Vault) try(method, path string, fields Fields) ([]byte, error) {
	body, err := json.Marshal(fields)
	v.check(err)
	request, err := http.NewRequest(method, v.URL+"/v1/"+path, bytes.NewReader(body))
	v.check(err)
	request.Header.Set("X-Vault-Token", v.root)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if body, err = io.ReadAll(response.Body); err == nil && response.StatusCode >= http.StatusMultipleChoices {
		err = fmt.Errorf("%s %s: %s %s", method, path, response.Status, body)
	}
	return body, err
}

// Settings implements [Server].
func (v *Vault) Settings() string {
	return fmt.Sprintf("vault: {address: %q, tokenFile: %q}", v.URL, v.TokenFile)
}

// Create implements [Server].
func (v *Vault) Create(name string, alg sdjwt.Algorithm) {
	types := map[sdjwt.Algorithm]string{sdjwt.ES256: "ecdsa-p256", sdjwt.ES384: "ecdsa-p384", sdjwt.ES512: "ecdsa-p521", sdjwt.EdDSA: "ed25519", sdjwt.Ed25519: "ed25519"}
	v.Write("transit/keys/"+name, Fields{"type": cmp.Or(types[alg], "rsa-2048")})
}

// Rotate implements [Server].
func (v *Vault) Rotate(name string) { v.Write("transit/keys/"+name+"/rotate", Fields{}) }

// Delete implements [Server].
func (v *Vault) Delete(name string) {
	v.Write("transit/keys/"+name+"/config", Fields{"deletion_allowed": "true"})
	_, err := v.try(http.MethodDelete, "transit/keys/"+name, Fields{})
	v.check(err)
}
