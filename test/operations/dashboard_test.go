package operations

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// dashboardQueries returns each panel's queries, with Grafana's variables filled in.
func dashboardQueries(t testing.TB) (queries []string) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	must(t, json.Unmarshal([]byte(readFile(t, chartFile("dashboard.json"))), &dashboard))
	variables := strings.NewReplacer("$namespace", "default", "$__rate_interval", "1m")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	if len(queries) == 0 {
		t.Fatal("the dashboard has no query")
	}
	return queries
}

type prometheus struct{ address string }

func startPrometheus(t *testing.T, program string, targets ...string) prometheus {
	config := fmt.Sprintf(`
global: {scrape_interval: 1s}
rule_files: [%q]
scrape_configs: [{job_name: sdjwt, honor_labels: true, static_configs: [{labels: {namespace: default}, targets: ["%s"]}]}]`, chartFile("alerts.yaml"), strings.Join(targets, `", "`))
	p := prometheus{testserver.FreeAddress(t)}
	testserver.Start(t, p.address, exec.Command(program, "--web.listen-address", p.address, "--storage.tsdb.path", t.TempDir(), "--config.file", writeFile(t, "prometheus.yaml", config)))
	return p
}

// hasData fails unless a query gives a number.
func (p prometheus) hasData(query string) error {
	text, err := bodyOf(http.PostForm("http://"+p.address+"/api/v1/query", url.Values{"query": {query}})) //nolint:bodyclose // bodyOf closes it
	if err == nil && !regexp.MustCompile(`"value":\[[\d.]+,"-?\d`).MatchString(text) {
		err = fmt.Errorf("%s gives %s", query, text)
	}
	return err
}

var metricName = regexp.MustCompile(`\b(sdjwt|leader_election)_[a-z_]+`)

func TestTheDashboardAndTheAlertsOnARealPrometheus(t *testing.T) {
	program := testserver.Program(t, "prometheus")
	s := newSite(t, testcluster.Root())
	issuance, authority, certificates := testserver.FreeAddress(t), testserver.NewAuthority(t, nil), t.TempDir()
	authority.WriteLoopback(t, certificates)
	must(t, os.WriteFile(filepath.Join(certificates, "ca.crt"), authority.PEM(), 0o600))
	pod := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: authority.Pool()}}, Timeout: 5 * time.Second}
	controller := s.run(current(t), "controller", "--namespaces=default", "--key-stores", s.keyStores(), "--leader-elect", "--leader-election-namespace=default",
		"--issuance-listen", issuance, "--issuance-url", "https://"+issuance, "--issuance-tls-dir", certificates, "--services-ca=default/services",
		"--injection-listen", testserver.FreeAddress(t), "--injection-service=default/injection", "--sidecar-image=sidecar")
	verifier := s.run(current(t), "verifier", "--namespaces=default")
	work := s.exerciseEverything(verifier)
	proxy, guard := s.sidecars(verifier)
	p := startPrometheus(t, program, controller.metrics, verifier.metrics, proxy.metrics, guard.metrics)

	manual := readFile(t, testcluster.Root(), "docs", "monitoring.md")
	queries := dashboardQueries(t)
	for _, name := range metricName.FindAllString(manual+readFile(t, chartFile("alerts.yaml")), -1) {
		queries = append(queries, fmt.Sprintf(`{__name__=~"%s(_count)?"}`, name))
	}
	testcluster.Eventually(t, func() (missing error) {
		work()
		_ = serves(proxy.url, "")()                                          // a refusal counts too
		_, missing = bodyOf(pod.Post("https://"+issuance+"/nonce", "", nil)) //nolint:bodyclose // bodyOf closes it
		time.Sleep(250 * time.Millisecond)
		queries = slices.DeleteFunc(queries, func(query string) bool {
			err := p.hasData(query)
			missing = errors.Join(missing, err)
			return err == nil
		})
		return missing
	})

	for _, process := range []*process{controller, verifier, proxy, guard} {
		text, err := bodyOf(http.Get("http://" + process.metrics + "/metrics")) //nolint:bodyclose // bodyOf closes it
		must(t, err)
		for _, match := range regexp.MustCompile(`# TYPE (sdjwt_\w+)`).FindAllStringSubmatch(text, -1) {
			if !strings.Contains(manual, "`"+match[1]+"`") {
				t.Errorf("docs/monitoring.md lacks %s", match[1])
			}
		}
	}
}

// exerciseEverything gives each metric a series. The function that it returns keeps the counters moving.
func (s *site) exerciseEverything(verifier *process) (work func()) {
	s.applySamples("default")
	s.apply("default", "---\n{apiVersion: sdjwt.dev/v1alpha1, kind: IssuerKey, metadata: {name: remote}, spec: {keyStore: vault}}")
	s.addCredential("default", "contested", "remote", "")
	token := s.secret("default", "billing")
	s.patch("default", "sdcredential/billing", `{"spec": {"claimsFrom": [{"claim": "a", "secretKeyRef": {"name": "missing", "key": "a"}}]}}`)
	s.patch("default", "presentationpolicy/payments", `{"spec": {"serviceNames": ["payments"], "mode": "Audit", "trialRule": "false"}}`)
	return func() {
		// What these answer is for other tests.
		_ = verifier.gives(s, "default/payments", token, valid)()
		_ = serves(verifier.url+"/v1/auth/default/payments", "")()
		must(s, client.IgnoreNotFound(s.Client.Delete(s.Context(), &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: "contested"}})))
	}
}

// sidecars starts a proxy for billing, and a guard with the policy payments.
func (s *site) sidecars(verifier *process) (proxy, guard *process) {
	start := func(secret, file, content string, args ...string) *process {
		folder, files, admin := mounttest.New(s, 0), s.secret("default", secret), testserver.FreeAddress(s)
		files[file] = []byte(content)
		folder.Swap(files)
		command := exec.Command(programs.Current(s, "sdjwt-sidecar"), append(args, folder.Dir, "--admin-listen", admin)...)
		return &process{Process: testserver.Start(s, admin, command), metrics: admin}
	}
	guarded, offered := testserver.FreeAddress(s), testserver.FreeAddress(s)
	guard = start("payments-policy", mount.VerifierURLFile, verifier.url, "guard", "--upstream", verifier.url, "--listen", guarded, "--policy")
	proxy = start("billing", mount.ServicesFile, fmt.Sprintf(`{"version":1,"services":[{"url":"http://%s","port":%s,"audience":"a","proof":"SingleUse","header":"Authorization"}]}`,
		guarded, strings.TrimPrefix(offered, "127.0.0.1:")), "proxy", "--credential")
	proxy.url = "http://" + offered
	return proxy, guard
}

// keyStores starts a Vault with the key of default/remote, and returns the file that names it.
func (s *site) keyStores() string {
	vault := teststore.StartVault(s)
	vault.Create("sdjwt-default.remote", sdjwt.ES256)
	return writeFile(s, "stores.yaml", fmt.Sprintf("[{name: vault, namespaces: [default], %s}]", vault.Settings()))
}
