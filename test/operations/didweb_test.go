package operations

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// The first release gave the tokens of a did:web a bare thumbprint as their kid.
func TestTheKeyIDOfADIDWebAcrossAnUpgrade(t *testing.T) {
	const id = "did:web:sdjwt.example:default:corp"
	released := programs.Releases[0].Program(t, "sdjwt-operator")
	u := &upgrade{site: newSite(t, programs.Releases[0].Source(t)), tokens: map[string]heldToken{}}
	u.applySamples("default")
	u.patch("default", "issuerkey/corp", `{"spec": {"issuer": "`+id+`"}}`)
	controller := u.run(released, "controller")
	u.verifiers = []*process{u.run(released, "verifier")}
	u.hold("default", "billing")
	u.awaitVerdicts()
	before, thumbprint := u.signed(), keyIDOf(t, string(u.tokens["billing"].secret["credential"]))

	must(t, controller.Stop())
	u.kubectl.Run(t, "apply", "--server-side", "--force-conflicts", "-k", filepath.Join(testcluster.Root(), "config", "crd"))
	u.verifiers = append(u.verifiers, u.run(current(t), "verifier"))
	u.run(current(t), "controller")
	u.awaitAnotherLook()
	if diff := cmp.Diff(before, u.signed()); diff != "" {
		t.Fatalf("the upgrade signed something again (-before +after):\n%s", diff)
	}

	for _, name := range []string{"new", "revoked"} {
		u.addCredential("default", name, "corp", "")
		u.hold("default", name)
	}
	u.setState("revoked", v1alpha1.StateRevoked, sdjwt.Revoked)
	u.awaitVerdicts()

	text, err := bodyOf(http.Get(u.verifiers[1].url + "/default/corp/did.json")) //nolint:bodyclose // bodyOf closes it
	var document trust.DIDDocument
	must(t, errors.Join(err, json.Unmarshal([]byte(text), &document)))
	kid, method := id+"#"+thumbprint, document.VerificationMethod[0]
	if method.ID != kid || method.Type != "JsonWebKey" || !slices.Contains(document.AssertionMethod, kid) {
		t.Errorf("%s is no JsonWebKey for assertions in %s", kid, text)
	}
	credential := string(u.tokens["new"].secret["credential"])
	for _, token := range []string{credential, u.listOf(credential)} {
		if got := keyIDOf(t, token); got != kid {
			t.Errorf("the kid is %s, want %s", got, kid)
		}
	}
	u.callThroughTheReleasedSidecar(u.tokens["new"].secret)
}

func jwtOf(t *testing.T, token string) *jose.JWT {
	text, _, _ := strings.Cut(token, "~")
	jwt, err := jose.ParseJWT(text)
	must(t, err)
	return jwt
}

func keyIDOf(t *testing.T, token string) string { return jwtOf(t, token).KeyID() }

// listOf returns the signed list that holds a credential's entry.
func (u *upgrade) listOf(credential string) string {
	uri := jwtOf(u.T, credential).Payload["status"].(sdjwt.Claims)["status_list"].(sdjwt.Claims)["uri"]
	return u.kubectl.Run(u, "get", "statuslists", "-o", fmt.Sprintf(`jsonpath={.items[?(@.spec.uri==%q)].spec.token}`, uri))
}

// callThroughTheReleasedSidecar has the released verifier's forward auth as its service.
func (u *upgrade) callThroughTheReleasedSidecar(secret map[string][]byte) {
	dir, address := u.TempDir(), testserver.FreeAddress(u)
	for name, content := range secret {
		must(u, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	testserver.Start(u, address, exec.Command(programs.Releases[0].Program(u, "sdjwt"), "proxy", "--credential", dir, "--listen", address,
		"--upstream", u.verifiers[0].url, "--audience", "https://payments.example", "--disclose", "team"))
	response, err := http.Get("http://" + address + "/v1/auth/default/payments")
	must(u, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		u.Errorf("the released sidecar's call got %s", response.Status)
	}
}
