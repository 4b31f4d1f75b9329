//go:build e2e

package chart

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	admissionv1 "k8s.io/api/admissionregistration/v1"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

// runController runs the installed controller with its own rights, and with its flags but those that need a pod.
func (c cluster) runController(t *testing.T) {
	var deployment appsv1.Deployment
	must(t, c.Client.Get(t.Context(), client.ObjectKey{Namespace: namespace, Name: release + "-controller"}, &deployment))
	args := slices.DeleteFunc(deployment.Spec.Template.Spec.Containers[0].Args, func(arg string) bool {
		return arg == "--leader-elect" || strings.Contains(arg, "-bind-address=") || strings.HasPrefix(arg, "--issuance-")
	})
	injection := testserver.FreeAddress(t)
	c.leadToLoopback(t, injection)
	for _, variable := range deployment.Spec.Template.Spec.Containers[0].Env {
		if variable.Name == "SIDECAR_IMAGE" {
			args = append(args, "--injection-listen", injection, "--sidecar-image", variable.Value)
		}
	}
	user, err := c.AddUser(envtest.User{Name: controller}, nil)
	must(t, err)
	text, err := user.KubeConfig()
	must(t, err)
	kubeconfig, probes := filepath.Join(t.TempDir(), "kubeconfig"), testserver.FreeAddress(t)
	must(t, os.WriteFile(kubeconfig, text, 0o600))
	testserver.Start(t, probes, exec.Command(programs.Current(t, "sdjwt-operator"), append(args, "--kubeconfig", kubeconfig, "--health-probe-bind-address", probes)...))
}

func TestAPolicysSecretGetsTheCAOfAUsersSecretBeforeTheVerifierUsesIt(t *testing.T) {
	const host = "sdjwt-operator-verifier.sdjwt-system.svc"
	c := startCluster(t)
	c.helm.Run(t, "install", release, chart, "--set=tls.secretName=mine")
	issue := func() (ca []byte) {
		authority, dir := testserver.NewAuthority(t, nil), t.TempDir()
		authority.WriteLoopback(t, dir, host)
		c.kubectl.Input(c.kubectl.Run(t, "-n", namespace, "create", "secret", "generic", "mine", "--from-file", dir, "--dry-run=client", "-o=yaml")).Run(t, "apply", "-f-")
		return authority.PEM()
	}
	entries := func(namespace, name string) map[string][]byte {
		var secret corev1.Secret
		must(t, client.IgnoreNotFound(c.Client.Get(t.Context(), client.ObjectKey{Namespace: namespace, Name: name}, &secret)))
		return secret.Data
	}
	awaitTrusted := func(bundle []byte) {
		testcluster.Eventually(t, func() error {
			var webhook admissionv1.ValidatingWebhookConfiguration
			must(t, c.Client.Get(t.Context(), client.ObjectKey{Name: release}, &webhook))
			got := entries("default", "payments-policy")
			if !bytes.Equal(got["ca.crt"], bundle) || string(got["verifier.url"]) != "https://"+host || string(got["policy"]) != "default/payments" ||
				!bytes.Equal(webhook.Webhooks[0].ClientConfig.CABundle, bundle) || entries(namespace, release+"-verifier-tls") == nil {
				return fmt.Errorf("the policy's Secret holds %s", got)
			}
			return nil
		})
	}

	first := issue()
	c.kubectl.Run(t, "wait", "--for=condition=Established", "crd", "--all")
	c.kubectl.Run(t, "-n", "default", "apply", "-f", "../../config/samples/presentationpolicy.yaml")
	c.runController(t)
	awaitTrusted(first)
	leaf := entries(namespace, "mine")["tls.crt"]
	awaitTrusted(slices.Concat(issue(), first))
	if !bytes.Equal(entries(namespace, release+"-verifier-tls")["tls.crt"], leaf) {
		t.Error("the verifier has the new certificate before a kubelet could show guards its CA")
	}
	if table := c.kubectl.Run(t, "-n", "default", "get", "presentationpolicies"); !strings.Contains(table, "MODE") || !strings.Contains(table, "Enforce") {
		t.Errorf("kubectl shows no mode:\n%s", table)
	}
}

func TestALimitedInstallCertifiesServicesUnderTheClustersDomain(t *testing.T) {
	c := startCluster(t)
	c.helm.Run(t, "install", release, chart, "--set=namespaces={default},clusterDomain=corp.internal,injection.enabled=true")
	c.kubectl.Run(t, "wait", "--for=condition=Established", "crd", "--all")
	shop := c.kubectl.With("-n", "default")
	shop.Run(t, "apply", "-f", "../../config/samples/presentationpolicy.yaml")
	shop.Run(t, "patch", "presentationpolicy/payments", "--type=merge", `--patch={"spec": {"serviceNames": ["payments"]}}`)
	c.runController(t)
	shop.Run(t, "wait", "presentationpolicy/payments", "--for=jsonpath={.status.certificateExpiresAt}", "--timeout=90s")
	var secret corev1.Secret
	must(t, c.Client.Get(t.Context(), client.ObjectKey{Namespace: "default", Name: "payments-policy"}, &secret))
	pair, err := tls.X509KeyPair(secret.Data["tls.crt"], secret.Data["tls.key"])
	must(t, err)
	must(t, pair.Leaf.VerifyHostname("payments.default.svc.corp.internal"))
}
