//go:build e2e

package chart

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	admissionv1 "k8s.io/api/admissionregistration/v1"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

func TestOnlyLabelledPodsDependOnTheInjectionWebhook(t *testing.T) {
	c := startCluster(t)
	create := func(name, labels string) command.Command {
		return c.kubectl.With("-n", "default", "run", name, "--image=app", "--labels", labels)
	}
	create("early", "sdjwt.dev/guard=policy").Run(t)
	c.helm.Run(t, "install", release, chart)
	const down = `injection.sdjwt.dev": failed to call webhook`
	for _, labels := range []string{"sdjwt.dev/guard=policy", "sdjwt.dev/credential=orders", "sdjwt.dev/guard=policy,sdjwt.dev/credential=orders"} {
		testcluster.Eventually(t, func() error { return create("late", labels).Refused(down, "--dry-run=server") })
	}
	create("plain", "app=plain").Run(t)

	label := c.kubectl.With("-n", "default", "label", "--overwrite")
	must(t, label.Refused(down, "pod/plain", "sdjwt.dev/credential=orders"))
	must(t, label.Refused(down, "pod/early", "sdjwt.dev/guard=another"))
	label.Run(t, "pod/early", "team=shop")
	label.Run(t, "pod/early", "sdjwt.dev/guard-")
	must(t, template.Input("controller: {podLabels: {sdjwt.dev/guard: policy}}").Refused("cannot ask for sidecars", "--values=-"))
}

func TestTheInstalledControllerInjects(t *testing.T) {
	c := startCluster(t)
	c.helm.Run(t, "install", release, chart, "--set=image.tag=7,injection.pullSecrets={pull},injection.resources.limits.memory=64Mi")
	c.kubectl.Run(t, "wait", "--for=condition=Established", "crd", "--all")
	c.runController(t)

	// The controller's own pod serves as an application. The sidecars inherit nothing that `restricted` needs.
	pod := corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: "payments", Labels: map[string]string{"sdjwt.dev/guard": "policy", "sdjwt.dev/credential": "orders"}},
		Spec:       render[appsv1.Deployment](t, "Deployment", "--show-only=templates/controller.yaml")[0].Spec.Template.Spec,
	}
	pod.Spec.SecurityContext, pod.Spec.Containers[0].SecurityContext.RunAsNonRoot = nil, new(true)
	pod.Spec.Containers[0].SecurityContext.SeccompProfile = &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault}
	testcluster.Eventually(t, func() error {
		return c.kubectl.Refused("the pod declares no TCP port", "-n", "default", "run", "bare", "--image=app", "--labels=sdjwt.dev/guard=policy", "--dry-run=server")
	})
	pod.Annotations = map[string]string{"sdjwt.dev/port": "probes"}
	must(t, c.Client.Create(t.Context(), &pod)) // in a restricted namespace
	sidecars := pod.Spec.InitContainers
	if len(sidecars) != 2 || sidecars[0].Image != "sdjwt-operator:7" || sidecars[1].Resources.Limits.Memory().String() != "64Mi" || pod.Spec.ImagePullSecrets[0].Name != "pull" {
		t.Errorf("got %+v", pod.Spec)
	}
	relabel := client.RawPatch(types.MergePatchType, []byte(`{"metadata": {"labels": {"sdjwt.dev/guard": "another"}}}`))
	if err := c.Client.Patch(t.Context(), &pod, relabel); err == nil || !strings.Contains(err.Error(), "gets its sidecars when it is made") {
		t.Errorf("a new label: %v", err)
	}
}

func TestALimitedInstallInjectsOnlyIfAskedAndOnlyInItsNamespaces(t *testing.T) {
	const limited = "--set=namespaces={shop}"
	if strings.Contains(template.Run(t, limited), "-injection") {
		t.Error("it injects unasked")
	}
	for _, webhook := range render[admissionv1.MutatingWebhookConfiguration](t, "MutatingWebhookConfiguration", limited, "--set=injection.enabled=true")[0].Webhooks {
		if got := metav1.FormatLabelSelector(webhook.NamespaceSelector); got != "kubernetes.io/metadata.name in (shop)" {
			t.Errorf("%s selects %s", webhook.Name, got)
		}
	}
}

func TestKustomizeSetsTheSidecarsImageToo(t *testing.T) {
	folder := t.TempDir()
	must(t, os.CopyFS(folder, os.DirFS("../../config")))
	must(t, os.WriteFile(filepath.Join(folder, "kustomization.yaml"), []byte("resources: [default]\nimages: [{name: sdjwt-operator, newName: mine, newTag: v7}]"), 0o600))
	lines := strings.Split(command.New("../../bin/kube/kubectl", "kustomize", folder).Run(t), "\n")
	i := slices.IndexFunc(lines, func(line string) bool { return strings.HasSuffix(line, "name: SIDECAR_IMAGE") })
	if got := strings.TrimSpace(lines[i+1]); got != "value: mine:v7" {
		t.Errorf("got %s", got)
	}
}

// leadToLoopback has the API server call the webhook at an address, and still ask for the Service's name.
func (c cluster) leadToLoopback(t *testing.T, address string) {
	const name = release + "-injection"
	c.kubectl.Run(t, "-n", namespace, "delete", "service", name)
	c.kubectl.Run(t, "-n", namespace, "create", "service", "externalname", name, "--external-name=localhost")
	_, port, _ := strings.Cut(address, ":")
	for _, webhook := range []string{"guard", "credential"} {
		c.kubectl.Run(t, "patch", "mutatingwebhookconfiguration", name, "-p",
			`{"webhooks": [{"name": "`+webhook+`.injection.sdjwt.dev", "clientConfig": {"service": {"port": `+port+`}}}]}`)
	}
}

func TestThePodMonitorsNameTheSidecarsPorts(t *testing.T) {
	monitors := template.Run(t, "--set=serviceMonitor.enabled=true,namespaces={shop}", "--show-only=templates/monitoring.yaml")
	for _, want := range []string{`{"matchNames":["shop"]}`, "key: sdjwt.dev/guard,", "port: sdjwt-guard\n", "key: sdjwt.dev/credential,", "port: sdjwt-proxy"} {
		if !strings.Contains(monitors, want) {
			t.Errorf("no %s in\n%s", want, monitors)
		}
	}
}
