package operations

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var components = []string{"controller", "verifier"}

// grant gives the users controller and verifier the chart's rules, as Roles in one namespace.
func (s *site) grant(namespace string) {
	for _, name := range components {
		_, rules, _ := strings.Cut(readFile(s, chartFile(name+"-role.yaml")), "\nrules:")
		s.apply(namespace, fmt.Sprintf("apiVersion: rbac.authorization.k8s.io/v1\nkind: Role\nmetadata: {name: %s}\nrules:%s", name, rules))
		s.kubectl.Run(s, "create", "rolebinding", name, "--namespace", namespace, "--role", name, "--user", name)
	}
}

func (s *site) runLimited(namespaces string) (controller, verifier *process) {
	start := func(name string) *process {
		user, err := s.AddUser(envtest.User{Name: name}, nil)
		must(s, err)
		kubeconfig, err := user.KubeConfig()
		must(s, err)
		return s.run(current(s), name, "--namespaces", namespaces, "--kubeconfig", writeFile(s, "kubeconfig", string(kubeconfig)))
	}
	return start("controller"), start("verifier")
}

func (s *site) awaitReadable(namespace string, value int, processes ...*process) {
	s.Helper()
	for _, p := range processes {
		testcluster.Eventually(s, serves("http://"+p.metrics+"/metrics", fmt.Sprintf("sdjwt_namespace_readable{namespace=%q} %d", namespace, value)))
	}
}

func TestAMissingNamespaceStopsNoOther(t *testing.T) {
	s := newSite(t, testcluster.Root())
	s.kubectl.Run(t, "create", "namespace", "shop")
	s.grant("shop")
	s.applySamples("shop")
	controller, verifier := s.runLimited("shop,gone")

	shop := s.secret("shop", "billing")
	testcluster.Eventually(t, verifier.gives(t, "shop/payments", shop, valid))
	must(t, verifier.gives(t, "gone/payments", shop, sdjwt.Unavailable)())
	must(t, serves(verifier.url+"/.well-known/jwt-vc-issuer/gone/corp", "may not read the namespace gone")())
	must(t, serves("http://"+verifier.metrics+"/metrics", "\nsdjwt_verifier_api_errors_total 0\n")())
	s.awaitReadable("shop", 1, controller, verifier)
	s.awaitReadable("gone", 0, controller, verifier)
	for _, p := range []*process{controller, verifier} {
		if log := readFile(t, p.Output); strings.Count(log, "a namespace cannot be read") != 1 || !strings.Contains(log, `"namespace":"gone"`) {
			t.Errorf("want the namespace reported once, got:\n%s", log)
		}
	}

	s.kubectl.Run(t, "create", "namespace", "gone")
	s.applySamples("gone")
	s.grant("gone")
	returned := time.Now()
	s.awaitReadable("gone", 1, controller, verifier)
	testcluster.Eventually(t, verifier.gives(t, "gone/payments", s.secret("gone", "billing"), valid))
	t.Log("served again after", time.Since(returned).Round(time.Second))
}

// The key is in platform, and serves shop. Each loses its Roles in turn, with its objects in place.
func TestAnUnreadableNamespaceIsNotDeleted(t *testing.T) {
	s := newSite(t, testcluster.Root())
	for _, namespace := range []string{"platform", "shop"} {
		s.kubectl.Run(t, "create", "namespace", namespace)
		s.grant(namespace)
		s.applySamples(namespace)
	}
	s.patch("platform", "issuerkey/corp", `{"spec": {"grants": [{"namespaces": ["shop"]}]}}`)
	s.patch("shop", "sdcredential/billing", `{"spec": {"issuerKeyRef": {"namespace": "platform"}}}`)
	s.patch("shop", "presentationpolicy/payments", `{"spec": {"issuers": [{"issuerKeyRef": {"name": "corp", "namespace": "platform"}}]}}`)
	controller, verifier := s.runLimited("platform,shop")
	token := s.secret("shop", "billing")
	testcluster.Eventually(t, verifier.gives(t, "shop/payments", token, valid))

	for i, c := range []struct {
		unreadable, policy string
		meanwhile          sdjwt.Reason
	}{
		{"shop", "platform/payments", valid},
		{"platform", "shop/payments", sdjwt.Unavailable},
	} {
		must(t, controller.Stop())
		must(t, verifier.Stop())
		s.kubectl.Run(t, "delete", "rolebindings", "--all", "--namespace", c.unreadable)
		controller, verifier = s.runLimited("platform,shop")
		s.awaitReadable(c.unreadable, 0, controller, verifier)

		// A new credential in the other namespace shows that the controller has been at work.
		other, name := strings.Split(c.policy, "/")[0], fmt.Sprint("new-", i)
		s.addCredential(other, name, "corp", "")
		s.secret(other, name)
		testcluster.Eventually(t, verifier.gives(t, c.policy, token, c.meanwhile))

		s.grant(c.unreadable)
		s.awaitReadable(c.unreadable, 1, controller, verifier)
		s.addCredential(c.unreadable, name, "corp", "")
		s.secret(c.unreadable, name)
		testcluster.Eventually(t, verifier.gives(t, "shop/payments", token, valid))
		if string(s.secret("shop", "billing")["credential"]) != string(token["credential"]) {
			t.Fatalf("the credential was signed again after %s came back", c.unreadable)
		}
	}
}
