// Package endpoints tests the verifier against a real API server, nginx and Redis.
package endpoints

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/markdown"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const serviceName = "sdjwt-operator-verifier.sdjwt-system.svc"

var shared *testcluster.Cluster

func TestMain(m *testing.M) { os.Exit(testcluster.Run(m, &shared)) }

// A world is a namespace with the published issuer corp.
type world struct {
	*testing.T
	cluster   *testcluster.Cluster
	namespace string
	clock     *testissuer.Clock
	corp      *testissuer.Issuer
	authority *testserver.Authority
	// toCluster, if set, wraps the way of each later verifier to the API server.
	toCluster func(http.RoundTripper) http.RoundTripper
}

func newWorld(t *testing.T, cluster *testcluster.Cluster) *world {
	w := &world{T: t, cluster: cluster, namespace: cluster.Namespace(t), clock: testissuer.NewClock(), authority: testserver.NewAuthority(t, nil)}
	w.corp = testissuer.New(t, w.namespace, "corp", w.clock.Now)
	w.corp.PublishKeys(cluster.Client)
	w.corp.PublishList(cluster.Client)
	return w
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (w *world) create(object client.Object) {
	w.Helper()
	must(w, w.cluster.Client.Create(w.Context(), object))
}

type spec = v1alpha1.PresentationPolicySpec

func (w *world) policy(name string, changes ...func(*spec)) *v1alpha1.PresentationPolicy {
	policy := w.corp.Policy(name)
	for _, change := range changes {
		change(&policy.Spec)
	}
	w.create(policy)
	return policy
}

func withUser(s *spec) {
	s.KeyBinding.SingleUse, s.User = new(false), &v1alpha1.UserMapping{Name: "sub", Groups: "roles"}
}

func (w *world) kubeconfig(user envtest.User) (*rest.Config, command.Command) {
	added, err := w.cluster.AddUser(user, nil)
	must(w, err)
	text, err := added.KubeConfig()
	must(w, err)
	return added.Config(), w.kubectl(string(text))
}

func (w *world) kubectl(kubeconfig string) command.Command {
	return command.New(filepath.Join(testcluster.Binaries(), "kubectl"), "--kubeconfig", writeFile(w, "kubeconfig", kubeconfig), "--cache-dir", w.TempDir())
}

func writeFile(t testing.TB, name, text string) string {
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// grant gives the user named after the namespace all that a verifier may do.
func (w *world) grant(clusterWide bool) {
	read, name := []string{"get", "list", "watch"}, metav1.ObjectMeta{Name: w.namespace}
	w.create(&rbacv1.ClusterRole{ObjectMeta: name, Rules: []rbacv1.PolicyRule{
		{APIGroups: []string{"sdjwt.dev"}, Resources: []string{"issuerkeys", "presentationpolicies", "statuslists"}, Verbs: read},
		{APIGroups: []string{""}, Resources: []string{"namespaces"}, Verbs: read},
	}})
	role, subjects := rbacv1.RoleRef{Kind: "ClusterRole", Name: w.namespace}, []rbacv1.Subject{{Kind: "User", Name: w.namespace}}
	if clusterWide {
		w.create(&rbacv1.ClusterRoleBinding{ObjectMeta: name, RoleRef: role, Subjects: subjects})
	} else {
		name.Namespace = w.namespace
		w.create(&rbacv1.RoleBinding{ObjectMeta: name, RoleRef: role, Subjects: subjects})
	}
}

// A server is a running verifier.
type server struct {
	*world
	url, probes, metrics, tlsDir, logFile string
	client                                *http.Client
	stop                                  func() error
}

// serve runs a verifier with its own rights alone, and waits until it is ready.
func (w *world) serve(changes ...func(*verifier.Options)) *server {
	w.grant(true)
	return w.start(changes...).ready()
}

func (w *world) start(changes ...func(*verifier.Options)) *server {
	s := &server{world: w, tlsDir: w.TempDir(), logFile: writeFile(w, "log", "")}
	w.authority.WriteLoopback(w, s.tlsDir, serviceName)
	log, err := os.OpenFile(s.logFile, os.O_WRONLY|os.O_APPEND, 0)
	must(w, err)
	options := verifier.Options{
		HTTPS: testserver.Listen(w), Probes: testserver.Listen(w), Metrics: testserver.Listen(w),
		TLSDir: s.tlsDir, Roots: w.authority.Pool(), Log: log, Now: w.clock.Now,
	}
	for _, change := range changes {
		change(&options)
	}
	s.url, s.probes, s.metrics = "https://"+options.HTTPS.Addr().String(), "http://"+options.Probes.Addr().String(), "http://"+options.Metrics.Addr().String()
	s.client = trusting(w.authority)

	config, _ := w.kubeconfig(envtest.User{Name: w.namespace})
	config.Wrap(w.toCluster)
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- verifier.Run(ctx, config, options) }()
	s.stop = sync.OnceValue(func() error { cancel(); return errors.Join(<-ended, log.Close()) })
	w.Cleanup(func() { must(w, s.stop()) })
	return s
}

func trusting(authority *testserver.Authority) *http.Client {
	return &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: authority.Pool()}, DisableKeepAlives: true}}
}

func (s *server) ready() *server {
	testcluster.Eventually(s, func() error { return s.get(s.probes+"/readyz").is(http.StatusOK, "ok") })
	return s
}

// An answer has the status 0, and the error as its body, if none came.
type answer struct {
	status int
	header http.Header
	body   string
}

func (a answer) is(status int, text string) error {
	if a.status != status || !strings.Contains(a.body, text) {
		return fmt.Errorf("got %d %s, want %d with %q", a.status, a.body, status, text)
	}
	return nil
}

func (s *server) get(url string, headers ...string) answer {
	return s.send(http.MethodGet, url, nil, headers...)
}

// send takes headers like "Name: value".
func (s *server) send(method, url string, body io.Reader, headers ...string) answer {
	request, err := http.NewRequest(method, url, body)
	if err != nil {
		return answer{body: err.Error()}
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Add(name, value)
	}
	response, err := s.client.Do(request)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return answer{body: err.Error()}
	}
	return answer{response.StatusCode, response.Header, string(text)}
}

func (s *server) route(endpoint, policy string) string {
	return s.url + "/v1/" + endpoint + "/" + s.namespace + "/" + policy
}

func (s *server) verify(policy, presentation string) answer {
	return s.send(http.MethodPost, s.route("verify", policy), strings.NewReader(presentation), "Content-Type: application/sd-jwt")
}

// verdict checks an answer of /v1/verify. An empty reason stands for a pass.
func (a answer) verdict(reason sdjwt.Reason) error {
	switch reason {
	case "":
		return a.is(http.StatusOK, `{"valid":true,"claims":{`)
	case sdjwt.Unavailable:
		return a.is(http.StatusServiceUnavailable, `{"valid":false,"reason":"Unavailable"`)
	}
	return a.is(http.StatusUnprocessableEntity, `{"valid":false,"reason":"`+string(reason)+`"`)
}

func manualPage() string { return filepath.Join(testcluster.Root(), "docs", "verifier.md") }

// recipe returns the manual's block in this language, with pairs of texts replaced.
func recipe(t testing.TB, language string, pairs ...string) string {
	for _, block := range markdown.Read(t, manualPage()).Blocks {
		if block.Language != language {
			continue
		}
		for i := 0; i < len(pairs); i += 2 {
			if !strings.Contains(block.Text, pairs[i]) { // the test would talk to the host that the manual names
				t.Fatalf("the %s recipe no longer has %q", language, pairs[i])
			}
		}
		return strings.NewReplacer(pairs...).Replace(block.Text)
	}
	t.Fatalf("the manual has no %s block", language)
	return ""
}

func buildCLI(t testing.TB) string {
	path := filepath.Join(t.TempDir(), "sdjwt")
	command.New("go", "build", "-ldflags=-s -w", "-o", path, filepath.Join(testcluster.Root(), "cmd", "sdjwt")).Run(t)
	return path
}

// mount writes a credential as its Secret would be mounted.
func (w *world) mount(credential *testissuer.Credential) string {
	key, err := credential.Holder.JWK()
	must(w, err)
	dir := w.TempDir()
	for name, text := range map[string]string{"credential": credential.Token, "holder.jwk": string(key), "issuer.jwks": toJSON(w.corp.JWKS())} {
		must(w, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	return dir
}
