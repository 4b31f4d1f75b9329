//go:build bench

// Package verifier measures the real verifier process against a real API server:
//
//	make build && go test -tags bench -count 1 -timeout 30m -v ./test/bench/verifier
package verifier

import (
	"crypto/tls"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

var (
	operator = flag.String("operator", filepath.Join(testcluster.Root(), "bin", "sdjwt-operator"), "the program to measure")
	cluster  *testcluster.Cluster
)

func TestMain(m *testing.M) { os.Exit(testcluster.Run(m, &cluster)) }

// A rig is a verifier with default flags and the chart's GOGC that logs to a file, and its issuer.
type rig struct {
	*testing.T
	pid                    int
	corp                   *testissuer.Issuer
	secure, plain, metrics string
	client                 *http.Client
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T) *rig { return newRigWith(t, testserver.NewAuthority(t, nil)) }

// newRigWith has the verifier trust an authority, and know the password of testserver's Redis.
func newRigWith(t *testing.T, authority *testserver.Authority, flags ...string) *rig {
	corp := testissuer.New(t, cluster.Namespace(t), "corp", time.Now)
	corp.PublishKeys(cluster.Client)
	corp.PublishList(cluster.Client)
	policy := corp.Policy("payments")
	policy.Spec.Types, policy.Spec.RequiredClaims, policy.Spec.Rule = []string{testissuer.Type}, []string{"team"}, "'refund' in claims.roles"
	policy.Spec.Headers = map[string]string{"X-Team": "team"}
	must(t, cluster.Client.Create(t.Context(), policy))

	dir := t.TempDir()
	authority.WriteLoopback(t, dir)
	kubeconfig := filepath.Join(dir, "kubeconfig")
	must(t, os.WriteFile(kubeconfig, cluster.KubeConfig, 0o600))
	secure, plain, metrics := testserver.FreeAddress(t), testserver.FreeAddress(t), testserver.FreeAddress(t)
	command := exec.Command(*operator, append([]string{"verifier", "--kubeconfig", kubeconfig, "--tls-dir", dir,
		"--https-listen", secure, "--http-listen", plain, "--metrics-bind-address", metrics, "--health-probe-bind-address", "0"}, flags...)...)
	environment, err := localrun.Environment("verifier")
	must(t, err)
	command.Env = slices.Concat(environment, []string{"SSL_CERT_FILE=" + filepath.Join(dir, "ca.crt"), "SDJWT_REDIS_PASSWORD=" + testserver.RedisPassword})
	process := testserver.Start(t, metrics, command)
	t.Cleanup(func() { must(t, process.Stop()) })

	r := &rig{t, process.Pid, corp, "https://" + secure, "http://" + plain, "http://" + metrics, &http.Client{
		Timeout:   time.Minute,
		Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: authority.Pool()}, MaxIdleConnsPerHost: 1 << 16},
	}}
	r.awaitPublished()
	return r
}

// An answer has the status 0, and the error as its body, if none came.
type answer struct {
	status int
	body   string
	took   time.Duration
}

func timed(send func() (*http.Response, error)) answer {
	started := time.Now()
	response, err := send()
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return answer{body: err.Error()}
	}
	return answer{response.StatusCode, string(body), time.Since(started)}
}

func (r *rig) get(url string) string {
	return timed(func() (*http.Response, error) { return r.client.Get(url) }).body
}

// post takes the names and values of headers in turn.
func post(client *http.Client, url, body string, headers ...string) answer {
	return timed(func() (*http.Response, error) {
		request, err := http.NewRequest(http.MethodPost, url, strings.NewReader(body))
		if err != nil {
			return nil, err
		}
		for header := range slices.Chunk(headers, 2) {
			request.Header.Set(header[0], header[1])
		}
		return client.Do(request)
	})
}

func (r *rig) verify(base, presentation string) answer {
	return post(r.client, base+"/v1/verify/"+r.corp.Namespace+"/payments", `{"presentation":"`+presentation+`"}`, "Content-Type", "application/json")
}

func (r *rig) guard(presentation string) answer {
	return post(r.client, r.secure+guardapi.Prefix+r.corp.Namespace+"/payments", "",
		"Authorization", "Bearer "+presentation, guardapi.MethodHeader, http.MethodGet, guardapi.PathHeader, "/orders")
}

// awaitPublished waits until the verifier has the issuer's present keys and list.
func (r *rig) awaitPublished() {
	list := r.corp.List()
	must(r, cluster.Client.Get(r.Context(), client.ObjectKeyFromObject(list), list))
	testcluster.Eventually(r, func() error {
		metadata := r.get(r.plain + "/.well-known/jwt-vc-issuer/" + r.corp.Namespace + "/corp")
		if strings.Count(metadata, `"kid"`) != len(r.corp.Keys) || r.get(r.plain+"/v1/status/"+list.Namespace+"/"+list.Name) != list.Spec.Token {
			return fmt.Errorf("the verifier is behind: %s", metadata)
		}
		return nil
	})
}

// metric reads one of the verifier's own figures.
func (r *rig) metric(name string) float64 {
	_, rest, _ := strings.Cut(r.get(r.metrics+"/metrics"), "\n"+name+" ")
	text, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(text, 64)
	must(r, err)
	return value
}

func percentile(samples []time.Duration, percent int) time.Duration {
	if len(samples) == 0 {
		return 0
	}
	slices.Sort(samples)
	return samples[(len(samples)-1)*percent/100]
}

func spread(samples []time.Duration) string {
	return fmt.Sprintf("p50 %s, p99 %s", percentile(samples, 50).Round(10*time.Microsecond), percentile(samples, 99).Round(10*time.Microsecond))
}
