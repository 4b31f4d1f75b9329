//go:build e2e

package chart

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// This cluster has no Prometheus Operator.
const noPrometheus = "--set=serviceMonitor.enabled=false,alerts.enabled=false"

func TestTheAPIServerAcceptsEachOption(t *testing.T) {
	c := startCluster(t)
	longName := strings.Repeat("a", 53)
	text := helm.Run(t, "template", longName, chart, everything)
	for _, o := range parse(t, text) {
		if !strings.HasPrefix(o.GetAPIVersion(), "monitoring.coreos.com/") {
			must(t, c.Client.Create(t.Context(), &o.Unstructured, client.DryRunAll, client.FieldValidation("Strict")))
		}
	}

	t.Run("and both pods are restricted", func(t *testing.T) {
		for _, deployment := range slices.Concat(render[appsv1.Deployment](t, "Deployment"), render[appsv1.Deployment](t, "Deployment", everything)) {
			pod := corev1.Pod{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: "pod"}, Spec: deployment.Spec.Template.Spec}
			must(t, c.Client.Create(t.Context(), pod.DeepCopy(), client.DryRunAll))

			pod.Spec.SecurityContext = nil
			if err := c.Client.Create(t.Context(), &pod, client.DryRunAll); err == nil || !strings.Contains(err.Error(), "violates PodSecurity") {
				t.Errorf("the level is not enforced: %v", err)
			}
		}
	})
}

func TestUpgradeAndUninstall(t *testing.T) {
	c := startCluster(t)
	crd := c.kubectl.With("get", "crd", "sdcredentials.sdjwt.dev", "-o", "jsonpath={.spec.names.shortNames}")
	c.helm.Run(t, "install", release, olderChart(t))
	if got := crd.Run(t); got != `["older"]` {
		t.Fatalf("the older CRD has the short names %s", got)
	}
	c.kubectl.Run(t, "wait", "--for=condition=Established", "crd", "--all")
	c.kubectl.Run(t, "apply", "-f", "../../config/samples")
	c.kubectl.Run(t, "patch", "validatingwebhookconfiguration", release, "--field-manager=sdjwt-operator",
		"-p", `{"webhooks": [{"name": "pods.sdjwt.dev", "clientConfig": {"caBundle": "YnVuZGxl"}}]}`)

	// There and back, which changes the verifier's strategy each time.
	c.helm.Run(t, "upgrade", release, chart, everything, noPrometheus)
	c.helm.Run(t, "upgrade", release, chart, "--reset-values")
	if got := crd.Run(t); got != `["sdc"]` {
		t.Errorf("after the upgrade the CRD has the short names %s", got)
	}
	if got := c.kubectl.Run(t, "get", "validatingwebhookconfiguration", release, "-o", "jsonpath={..caBundle}"); got != "YnVuZGxl" {
		t.Errorf("after the upgrade the caBundle is %q", got)
	}

	c.helm.Run(t, "uninstall", release)
	c.kubectl.Run(t, "get", "-f", "../../config/samples")
	kinds := "mutatingwebhookconfigurations,validatingwebhookconfigurations,clusterroles,clusterrolebindings,roles,rolebindings,deployments,services,serviceaccounts"
	if left := c.kubectl.Run(t, "get", kinds, "-A", "-l", "app.kubernetes.io/name=sdjwt-operator", "-o", "name"); left != "" {
		t.Errorf("left behind:\n%s", left)
	}
}

// olderChart returns a copy with a different CRD.
func olderChart(t *testing.T) string {
	folder := t.TempDir()
	must(t, os.CopyFS(folder, os.DirFS(chart)))
	file := filepath.Join(folder, "files/crds/sdjwt.dev_sdcredentials.yaml")
	text, err := os.ReadFile(file)
	must(t, err)
	must(t, os.WriteFile(file, []byte(strings.Replace(string(text), "- sdc\n", "- older\n", 1)), 0o600))
	return folder
}
