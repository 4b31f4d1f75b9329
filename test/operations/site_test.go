// Package operations runs the real programs as an administrator meets them: limited by
// Roles, upgraded from the last release, and scraped by Prometheus.
package operations

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// valid stands beside the reasons for a presentation that passes.
const valid sdjwt.Reason = "Valid"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFile(t testing.TB, name, text string) string {
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func readFile(t testing.TB, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(text)
}

func chartFile(name string) string {
	return filepath.Join(testcluster.Root(), "charts", "sdjwt-operator", "files", name)
}

// A site is one test's own cluster.
type site struct {
	*testing.T
	*testcluster.Cluster
	source     string // the checkout whose CRDs and samples it gets
	kubeconfig string // the administrator's
	kubectl    command.Command
}

// newSite starts a cluster with the CRDs of the checkout in source.
func newSite(t *testing.T, source string, configure ...func(*envtest.Environment)) *site {
	t.Parallel()
	cluster, err := testcluster.Start(append(configure, func(env *envtest.Environment) {
		env.CRDDirectoryPaths = []string{filepath.Join(source, "config", "crd", "bases")}
	})...)
	must(t, err)
	t.Cleanup(func() { must(t, cluster.Stop()) })
	s := &site{T: t, Cluster: cluster, source: source, kubeconfig: writeFile(t, "kubeconfig", string(cluster.KubeConfig))}
	s.kubectl = command.New(filepath.Join(testcluster.Binaries(), "kubectl"), "--kubeconfig", s.kubeconfig, "--cache-dir", t.TempDir())
	return s
}

func (s *site) apply(namespace, manifests string) {
	s.Helper()
	s.kubectl.Input(manifests).Run(s, "apply", "--namespace", namespace, "-f", "-")
}

// applySamples applies the key corp, the credential billing and the policy payments.
func (s *site) applySamples(namespace string) {
	s.Helper()
	s.kubectl.Run(s, "apply", "--namespace", namespace, "-f", filepath.Join(s.source, "config", "samples"))
}

func (s *site) patch(namespace, object, patch string) {
	s.Helper()
	s.kubectl.Run(s, "patch", "--namespace", namespace, object, "--type=merge", "--patch", patch)
}

// secret waits for a Secret, and returns its entries.
func (s *site) secret(namespace, name string) map[string][]byte {
	s.Helper()
	var secret corev1.Secret
	testcluster.Eventually(s, func() error {
		return s.Client.Get(s.Context(), client.ObjectKey{Namespace: namespace, Name: name}, &secret)
	})
	return secret.Data
}

// A process is a controller or a verifier.
type process struct {
	*testserver.Process
	url, metrics string
}

// run starts sdjwt-operator with a subcommand. A flag given here overrides the usual ones.
func (s *site) run(program, subcommand string, flags ...string) *process {
	s.Helper()
	p := &process{metrics: testserver.FreeAddress(s)}
	args := []string{subcommand, "--kubeconfig", s.kubeconfig, "--metrics-bind-address", p.metrics, "--health-probe-bind-address", "0"}
	if subcommand == "verifier" {
		address := testserver.FreeAddress(s)
		p.url, args = "http://"+address, append(args, "--http-listen", address)
	}
	p.Process = testserver.Start(s, p.metrics, exec.Command(program, append(args, flags...)...))
	s.Cleanup(func() {
		if s.Failed() {
			log := readFile(s, p.Output)
			s.Logf("%s %s:\n%s", program, subcommand, log[max(0, len(log)-2000):])
		}
	})
	return p
}

func current(t testing.TB) string { return programs.Current(t, "sdjwt-operator") }

func bodyOf(response *http.Response, err error) (string, error) {
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return string(text), err
}

// serves returns a check that a page holds a text.
func serves(url, want string) func() error {
	return func() error {
		got, err := bodyOf(http.Get(url)) //nolint:bodyclose // bodyOf closes it
		if err == nil && !strings.Contains(got, want) {
			err = fmt.Errorf("%s lacks %q", url, want)
		}
		return err
	}
}

// present shows the team of the credential in a Secret, with a fresh key binding.
func present(t testing.TB, secret map[string][]byte) string {
	t.Helper()
	var keys sdjwt.KeySet
	must(t, json.Unmarshal(secret["issuer.jwks"], &keys))
	token := string(secret["credential"])
	credential, err := sdjwt.Receive(token, sdjwt.GuessFormat(token), sdjwt.ReceiveOptions{Keys: keys, Now: time.Now()})
	must(t, err)
	key, err := sdjwt.ParsePrivateKey(secret["holder.jwk"])
	must(t, err)
	presentation, err := credential.Present(sdjwt.PresentOptions{Disclose: []string{"team"}, Key: key, Audience: "https://payments.example", Now: time.Now()})
	must(t, err)
	return presentation
}

// gives returns a check of the verdict that a policy, as namespace/name, gives a credential.
func (p *process) gives(t testing.TB, policy string, secret map[string][]byte, want sdjwt.Reason) func() error {
	return func() error {
		text := `"reason":"` + string(want) + `"`
		if want == valid {
			text = `"valid":true`
		}
		got, err := bodyOf(http.Post(p.url+"/v1/verify/"+policy, "application/sd-jwt", strings.NewReader(present(t, secret)))) //nolint:bodyclose // bodyOf closes it
		if err == nil && !strings.Contains(got, text) {
			err = fmt.Errorf("%s answers %s, want %s", policy, got, string(want))
		}
		return err
	}
}

// addCredential takes further members of the spec in YAML's flow style.
func (s *site) addCredential(namespace, name, key, more string) {
	s.Helper()
	s.apply(namespace, fmt.Sprintf(`---
{apiVersion: sdjwt.dev/v1alpha1, kind: SDCredential, metadata: {name: %s},
 spec: {issuerKeyRef: {name: %s}, type: "https://example.com/workload", claims: {team: shop}, %s}}`, name, key, more))
}
