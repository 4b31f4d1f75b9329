//go:build e2e

package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
)

const verifierURL = "https://sdjwt-operator-verifier.sdjwt-system.svc"

// applySamples applies the key corp, the credential billing and the policy payments.
func applySamples(t *testing.T) {
	t.Helper()
	inShop.Run(t, "apply", "-f", root+"/config/samples")
	inShop.Run(t, "wait", "--for=condition=Ready", "-f", root+"/config/samples", timeout)
}

// A holder has a copy of a credential's Secret, and of the verifier's CA.
type holder struct{ folder string }

func newHolder(t *testing.T, folder, secret string) holder {
	t.Helper()
	var files map[string][]byte
	must(t, json.Unmarshal([]byte(field("secret/"+secret, ".data").Run(t)), &files))
	files["ca.crt"] = []byte(verifierCA(t))
	h := holder{filepath.Join(folder, secret)}
	must(t, os.MkdirAll(h.folder, 0o700))
	for name, data := range files {
		must(t, os.WriteFile(filepath.Join(h.folder, name), data, 0o600))
	}
	return h
}

func verifierCA(t *testing.T) string {
	t.Helper()
	return inSystem.Run(t, "get", "configmap", "sdjwt-operator-verifier-ca", "-o", `jsonpath={.data.ca\.crt}`)
}

func (h holder) present(t *testing.T, args ...string) string {
	t.Helper()
	return sdjwt.With("present", h.folder, "--disclose=team", "--audience=https://payments.example").Run(t, args...)
}

// verify sends a presentation to the verifier at this address.
func (h holder) verify(presentation, address string) command.Command {
	return command.New("curl", "--silent", "--show-error", "--max-time", "10", "--cacert", filepath.Join(h.folder, "ca.crt"),
		"--connect-to", "::"+address, "--header", "Content-Type: application/dc+sd-jwt", "--data-binary", "@-",
		verifierURL+"/v1/verify/shop/payments").Input(presentation)
}

// awaitVerdict presents through the Service until the answer contains a text.
func (h holder) awaitVerdict(t *testing.T, want string) {
	t.Helper()
	address := inSystem.Run(t, "get", "service", "sdjwt-operator-verifier", "-o", "jsonpath={.spec.clusterIP}:443")
	eventually(t, func() error { return prints(want, h.verify(h.present(t), address))() })
}

// The two answers of the verifier that most tests look for.
const (
	valid   = `"valid":true`
	revoked = `"reason":"Revoked"`
)

// createPod creates a pod in the namespace that opted in to admission.
func createPod(name string, args ...string) command.Command {
	return kubectl.With("run", name, "--namespace=guarded", "--image=toolbox:e2e").With(args...)
}

func optIn(t *testing.T) {
	t.Helper()
	kubectl.Run(t, "apply", "-f", "testdata/admission.yaml")
	inShop.Run(t, "wait", "--for=condition=Ready", "sdcredential/deployer", timeout)
	kubectl.Run(t, "wait", "--for=create", "--namespace=guarded", "serviceaccount/default", timeout)
}

// awaitAdmission waits for a refusal by the verifier itself, not for want of it.
func awaitAdmission(t *testing.T) {
	t.Helper()
	eventually(t, func() error {
		return createPod("bare", "--dry-run=server").Refused(`admission webhook "pods.sdjwt.dev" denied the request`)
	})
	must(t, createPod("bare").Refused("sdjwt.dev/presentation"))
}
