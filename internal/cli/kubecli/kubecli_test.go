package kubecli_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/kubecli"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

var (
	cluster *testcluster.Cluster
	now     = time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC)
)

func TestMain(m *testing.M) { os.Exit(testcluster.Run(m, &cluster)) }

// A world is a namespace with a user at its keyboard.
type world struct {
	*testing.T
	namespace, kubeconfig string
	stdin                 io.Reader
}

func newWorld(t *testing.T) *world {
	w := &world{T: t, stdin: strings.NewReader(""), namespace: cluster.Namespace(t), kubeconfig: filepath.Join(t.TempDir(), "config")}
	w.must(os.WriteFile(w.kubeconfig, cluster.KubeConfig, 0o600))
	return w
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) run(command string) (code int, output string) {
	var out bytes.Buffer
	args := append([]string{"kubectl-sdjwt"}, strings.Fields(command)...)
	env := cli.Env{
		Args:  append(args, "--kubeconfig", w.kubeconfig, "-n", w.namespace),
		Stdin: w.stdin, Stdout: &out, Stderr: &out,
	}
	code = cli.Run(w.Context(), env, kubecli.Commands(func() time.Time { return now })...)
	return code, strings.ReplaceAll(out.String(), w.namespace, "NS")
}

func (w *world) expect(command string, wantCode int, phrases ...string) string {
	w.Helper()
	code, output := w.run(command)
	if code != wantCode {
		w.Errorf("%s: exit code %d, want %d\n%s", command, code, wantCode, output)
	}
	for _, phrase := range phrases {
		if !strings.Contains(output, phrase) {
			w.Errorf("%s: %q is not in\n%s", command, phrase, output)
		}
	}
	return output
}

func (w *world) meta(name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: w.namespace, Name: name}
}

func (w *world) credential(state v1alpha1.State) *v1alpha1.SDCredential {
	c := &v1alpha1.SDCredential{ObjectMeta: w.meta("billing"), Spec: v1alpha1.SDCredentialSpec{
		IssuerKeyRef: v1alpha1.IssuerKeyRef{Name: "corp"}, State: state,
	}}
	c.Annotations = map[string]string{"owner": "shop"}
	w.must(cluster.Client.Create(w.Context(), c))
	return c
}

func (w *world) key(spec v1alpha1.IssuerKeySpec) *v1alpha1.IssuerKey {
	k := &v1alpha1.IssuerKey{ObjectMeta: w.meta("corp"), Spec: spec}
	w.must(cluster.Client.Create(w.Context(), k))
	return k
}

func (w *world) reload(object client.Object) {
	w.must(cluster.Client.Get(w.Context(), client.ObjectKeyFromObject(object), object))
}

func (w *world) saveStatus(object client.Object) {
	w.must(cluster.Client.Status().Update(w.Context(), object))
}

// grantCredentials lets a user read SDCredentials, and nothing else.
func (w *world) grantCredentials(user string) {
	w.must(cluster.Client.Create(w.Context(), &rbacv1.Role{ObjectMeta: w.meta(user), Rules: []rbacv1.PolicyRule{
		{APIGroups: []string{"sdjwt.dev"}, Resources: []string{"sdcredentials"}, Verbs: []string{"get"}},
	}}))
	w.must(cluster.Client.Create(w.Context(), &rbacv1.RoleBinding{
		ObjectMeta: w.meta(user), RoleRef: rbacv1.RoleRef{Kind: "Role", Name: user},
		Subjects: []rbacv1.Subject{{Kind: "User", Name: user}},
	}))
}

func TestTargetsAreNamedAsForKubectl(t *testing.T) {
	w := newWorld(t)
	w.credential(v1alpha1.StateActive)
	for _, target := range []string{"billing", "sdc/billing", "SDCredential/billing", "sdcredentials.sdjwt.dev/billing", "sdc billing"} {
		w.expect("status "+target, 0, "SDCredential NS/billing")
	}
	w.expect("status", 2, "name one object")
	w.expect("status sdc/a/b", 2, "name one object")
	w.expect("status shop/billing", 2, `"shop" is not a kind`, "-n for a namespace")
	w.expect("revoke issuerkey/billing --yes", 2, "use sdcredential/billing")
	w.expect("status issuerkey/billing", 1, "the namespace NS has no issuerkey/billing")
	w.expect("renew nobody", 1, `"nobody" not found in the namespace NS`)
	w.expect("status billing --context nowhere", 1, `context "nowhere" does not exist`)
	w.expect("status --help", 0, "kubectl sdjwt status [KIND/]NAME", "--as ")
}

func TestAClusterWithoutTheKindsIsNamedAsTheCause(t *testing.T) {
	server := httptest.NewServer(http.NotFoundHandler()) // as an API server answers for an unknown group
	defer server.Close()
	newWorld(t).expect("status billing --server "+server.URL, 1, "this cluster has no kind SDCredential")
}
