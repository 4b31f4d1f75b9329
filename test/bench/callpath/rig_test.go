//go:build bench

// Package callpath measures the built sidecar and guard, with the built controller and
// verifier on a real API server:
//
//	make build && go test -tags bench -count 1 -v ./test/bench/callpath
package callpath

import (
	"context"
	"crypto/tls"
	"flag"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/cputime"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

const (
	namespace = "default"
	audience  = "https://payments.example"
	// connections are those of the clients together.
	connections = 16
	// kubeletPeriod is how often a mount is brought up to date.
	kubeletPeriod = 500 * time.Millisecond
)

var (
	program   = flag.String("sdjwt", filepath.Join(testcluster.Root(), "bin", "sdjwt-sidecar"), "the program to measure")
	disclosed = []string{"team", "roles", "region"}
)

// A rig is a controller and a verifier with default flags, and the key corp.
type rig struct {
	*testing.T
	stage            *localrun.Stage
	authority        *testserver.Authority
	tlsDir, verifier string
	verifierHop      hop
	client           *http.Client
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T) *rig {
	stage, err := localrun.Start(t.TempDir())
	must(t, err)
	t.Cleanup(func() { must(t, stage.Close()) })
	address := testserver.FreeAddress(t)
	r := &rig{T: t, stage: stage, authority: testserver.NewAuthority(t, nil), tlsDir: t.TempDir(), verifier: "https://" + address}
	r.authority.WriteLoopback(t, r.tlsDir)
	r.client = &http.Client{Timeout: time.Minute, Transport: &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: r.authority.Pool()}, MaxIdleConnsPerHost: connections,
	}}
	_, err = stage.Run("controller", "--verifier-url", r.verifier, "--verifier-ca-file", r.caFile())
	must(t, err)
	verifier, err := stage.Run("verifier", "--tls-dir", r.tlsDir, "--https-listen", address)
	must(t, err)
	r.verifierHop = hop{r.verifier, verifier.Process.Pid}
	r.create(&v1alpha1.IssuerKey{ObjectMeta: named("corp"), Spec: v1alpha1.IssuerKeySpec{Rotation: v1alpha1.Rotation{PublishAhead: "2s"}}})
	return r
}

func named(name string) metav1.ObjectMeta { return metav1.ObjectMeta{Namespace: namespace, Name: name} }

func (r *rig) caFile() string { return filepath.Join(r.tlsDir, "ca.crt") }

func (r *rig) create(object client.Object) { must(r, r.stage.Client.Create(r.Context(), object)) }

// credential returns the mount of a new credential with ten claims. Its team is its name.
func (r *rig) credential(name, role string) string {
	claims := fmt.Sprintf(`{"team":%q,"roles":["read",%q],"region":"eu-west","cost-center":"4711","owner":"shop@example.com",`+
		`"tier":2,"environment":"production","pci":true,"cluster":"blue","on-call":"shop-primary"}`, name, role)
	r.create(&v1alpha1.SDCredential{ObjectMeta: named(name), Spec: v1alpha1.SDCredentialSpec{
		IssuerKeyRef: v1alpha1.IssuerKeyRef{Name: "corp"}, Type: "https://example.com/workload", ServiceAccountName: name,
		Claims: &apiextensionsv1.JSON{Raw: []byte(claims)},
	}})
	return r.mount(name)
}

// policy returns the mount of the policy payments.
func (r *rig) policy(singleUse bool) string {
	r.create(&v1alpha1.PresentationPolicy{ObjectMeta: named("payments"), Spec: v1alpha1.PresentationPolicySpec{
		Issuers: []v1alpha1.TrustedIssuer{{IssuerKeyRef: &v1alpha1.IssuerKeyRef{Name: "corp"}}}, Audience: audience,
		KeyBinding: v1alpha1.KeyBinding{SingleUse: &singleUse}, Rule: "request.path == '/refunds' && 'refund' in claims.roles",
		Headers: map[string]string{"X-Team": "team", "X-Token": "status.status_list.idx"}, SecretName: "payments",
	}})
	return r.mount("payments")
}

// mount keeps a Secret in a folder, as the kubelet would.
func (r *rig) mount(name string) string {
	folder := mounttest.New(r, 0)
	var mounted map[string][]byte
	update := func(ctx context.Context) error {
		var secret corev1.Secret
		err := r.stage.Client.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, &secret)
		if err == nil && !maps.EqualFunc(secret.Data, mounted, slices.Equal) {
			mounted = secret.Data
			folder.Swap(mounted)
		}
		return err
	}
	testcluster.Eventually(r, func() error { return update(r.Context()) })
	var kubelet sync.WaitGroup
	r.Cleanup(kubelet.Wait)
	kubelet.Go(func() {
		for ; r.Context().Err() == nil; time.Sleep(kubeletPeriod) {
			_ = update(r.Context()) // a kubelet keeps what it has
		}
	})
	return folder.Dir
}

// A hop is a program that passes calls on.
type hop struct {
	url string
	pid int
}

func (r *rig) run(scheme string, args ...string) hop {
	address := testserver.FreeAddress(r)
	process := testserver.Start(r, address, exec.Command(args[0], slices.Concat(args[1:], []string{"--listen", address})...))
	return hop{scheme + "://" + address, process.Pid}
}

func (r *rig) sidecar(credential, upstream string, flags ...string) hop {
	args := []string{*program, "proxy", "--credential", credential, "--upstream", upstream, "--ca-file", r.caFile(), "--audience", audience}
	for _, path := range disclosed {
		args = append(args, "--disclose", path)
	}
	return r.run("http", append(args, flags...)...)
}

// bare builds the program that is the floor.
func (r *rig) bare() string {
	path := filepath.Join(r.stage.Dir, "bare")
	command.New("go", "build", "-o", path, "./bare").Run(r)
	return path
}

// peakMiB returns the most memory that a hop has had resident.
func (r *rig) peakMiB(h hop) int {
	kB, err := cputime.PeakKB(h.pid)
	must(r, err)
	return (kB + 512) >> 10
}

// service returns a server, not yet started, that says who called with which token.
func (r *rig) service() *httptest.Server {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "team=%s token=%s", r.Header.Get("X-Team"), r.Header.Get("X-Token"))
	}))
	server.TLS = &tls.Config{Certificates: []tls.Certificate{r.authority.Loopback(r)}}
	r.Cleanup(server.Close)
	return server
}

func (r *rig) plainService() string {
	server := r.service()
	server.Start()
	return server.URL
}

// An answer has the status 0, and the error as its body, if none came.
type answer struct {
	status int
	body   string
}

// call claims a team of its own. The presentation may be empty.
func (r *rig) call(url, presentation string) answer {
	request, err := http.NewRequest(http.MethodGet, url, nil)
	if err != nil {
		return answer{body: err.Error()}
	}
	request.Header.Set("X-Team", "forged")
	if presentation != "" {
		request.Header.Set("Authorization", "Bearer "+presentation)
	}
	response, err := r.client.Do(request)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return answer{body: err.Error()}
	}
	return answer{response.StatusCode, string(body)}
}

func percentile(samples []time.Duration, percent int) time.Duration {
	return slices.Sorted(slices.Values(samples))[(len(samples)-1)*percent/100]
}
