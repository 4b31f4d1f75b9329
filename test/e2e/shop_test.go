//go:build e2e

package e2e

import (
	"bufio"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/yaml"
)

// paymentsURL is where pods with the credential orders reach payments.
const paymentsURL = "http://127.0.0.1:9001/"

// openShop installs the chart, and applies the README's objects to the restricted namespace shop.
func (j *job) openShop(t *testing.T) {
	j.unpack(t)
	helm.Run(t, "install", "sdjwt-operator", j.chart, "--set=tls.mountDelay=15s", "--wait", timeout) // this kubelet needs 5 s
	kubectl.Run(t, "create", "namespace", "shop")
	kubectl.Run(t, "label", "namespace", "shop", "pod-security.kubernetes.io/enforce=restricted")
	inShop.Run(t, "create", "serviceaccount", "orders")
	inShop.Run(t, "apply", "-f", root+"/config/shop/access.yaml")
}

// A workload runs hack/e2e/shop as the account orders.
type workload struct {
	name string
	// guard and credential are the values of the two labels, if it has them.
	guard, credential string
	// env has LISTEN for a service, and CALL and REPORT for a steady caller.
	env map[string]string
	// readiness takes the place of an HTTP probe.
	readiness *corev1.ProbeHandler
}

// payments is the README's service.
var payments = workload{name: "payments", guard: "payments-policy", env: map[string]string{"LISTEN": "127.0.0.1:8080"}}

func (w workload) template() corev1.PodTemplateSpec {
	labels := map[string]string{"app": w.name, "sdjwt.dev/guard": w.guard, "sdjwt.dev/credential": w.credential}
	maps.DeleteFunc(labels, func(_, value string) bool { return value == "" })
	app := corev1.Container{Name: "app", Image: "toolbox:e2e", Command: []string{"shop"}, SecurityContext: &corev1.SecurityContext{
		RunAsNonRoot: new(true), AllowPrivilegeEscalation: new(false), Capabilities: &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
		SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
	}}
	for _, name := range slices.Sorted(maps.Keys(w.env)) {
		app.Env = append(app.Env, corev1.EnvVar{Name: name, Value: w.env[name]})
	}
	if port := intstr.FromString("http"); w.env["LISTEN"] != "" {
		app.Ports = []corev1.ContainerPort{{Name: "http", ContainerPort: 8080}}
		app.StartupProbe = &corev1.Probe{ProbeHandler: corev1.ProbeHandler{TCPSocket: &corev1.TCPSocketAction{Port: port}}, PeriodSeconds: 1, FailureThreshold: 60}
		app.ReadinessProbe = &corev1.Probe{ProbeHandler: corev1.ProbeHandler{HTTPGet: &corev1.HTTPGetAction{Port: port, Path: "/healthz"}}, PeriodSeconds: 1, TimeoutSeconds: 5}
		app.Lifecycle = &corev1.Lifecycle{PreStop: &corev1.LifecycleHandler{HTTPGet: &corev1.HTTPGetAction{Port: port, Path: "/drain"}}}
	}
	if w.readiness != nil {
		app.ReadinessProbe.ProbeHandler = *w.readiness
	}
	return corev1.PodTemplateSpec{ObjectMeta: metav1.ObjectMeta{Labels: labels}, Spec: corev1.PodSpec{ServiceAccountName: "orders", Containers: []corev1.Container{app}}}
}

// start applies its Deployment and, if it listens, a Service on port 8080.
func (w workload) start(t *testing.T) {
	t.Helper()
	selector, name := map[string]string{"app": w.name}, metav1.ObjectMeta{Name: w.name}
	applyInShop(t, appsv1.Deployment{
		TypeMeta: metav1.TypeMeta{APIVersion: "apps/v1", Kind: "Deployment"}, ObjectMeta: name,
		Spec: appsv1.DeploymentSpec{Selector: &metav1.LabelSelector{MatchLabels: selector}, Template: w.template()},
	})
	if w.env["LISTEN"] != "" {
		applyInShop(t, corev1.Service{
			TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Service"}, ObjectMeta: name,
			Spec: corev1.ServiceSpec{Selector: selector, Ports: []corev1.ServicePort{{Port: 8080, TargetPort: intstr.FromString("http")}}},
		})
	}
}

func applyInShop(t *testing.T, object any) {
	t.Helper()
	text, err := yaml.Marshal(object)
	must(t, err)
	inShop.Input(string(text)).Run(t, "apply", "-f", "-")
}

// await returns when the rollout is over, and the old pods are gone.
func (w workload) await(t *testing.T) {
	t.Helper()
	inShop.Run(t, "rollout", "status", "deployment/"+w.name, timeout)
	eventually(t, func() error {
		if leaving := w.pods(t, ".metadata.deletionTimestamp"); len(leaving) > 0 {
			return fmt.Errorf("%d old pods of %s are left", len(leaving), w.name)
		}
		return nil
	})
}

// pods returns a field of each of its pods.
func (w workload) pods(t *testing.T, path string) []string {
	t.Helper()
	return strings.Fields(inShop.Run(t, "get", "pods", "-l", "app="+w.name, "-o", "jsonpath={.items[*]"+path+"}"))
}

// A tally hears of every call of some steady callers, through the replacement of their pods too.
type tally struct {
	address string
	mu      sync.Mutex
	passed  int
	failed  []string
}

// newTally counts a call as failed unless it got 200.
func newTally(t *testing.T) *tally {
	t.Helper()
	listener, err := net.Listen("tcp", "10.244.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	calls := &tally{address: listener.Addr().String()}
	go func() {
		for report, err := listener.Accept(); err == nil; report, err = listener.Accept() {
			go calls.read(report)
		}
	}()
	return calls
}

func (c *tally) read(report net.Conn) {
	defer report.Close()
	for lines := bufio.NewScanner(report); lines.Scan(); {
		c.mu.Lock()
		if _, answer, _ := strings.Cut(lines.Text(), " "); strings.HasPrefix(answer, "200 ") {
			c.passed++
		} else {
			c.failed = append(c.failed, lines.Text())
		}
		c.mu.Unlock()
	}
}

// caller returns a workload that calls a URL ten times a second. With no credential it has no proxy.
func (c *tally) caller(name, credential, url string) workload {
	return workload{name: name, credential: credential, env: map[string]string{"CALL": url, "REPORT": c.address}}
}

func (c *tally) counts() (passed int, failed []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.passed, slices.Clone(c.failed)
}

// check waits for some more calls, and ends the test if any call has failed so far.
func (c *tally) check(t *testing.T) {
	t.Helper()
	before, _ := c.counts()
	eventually(t, func() error {
		passed, failed := c.counts()
		if len(failed) > 0 {
			t.Fatalf("%d calls passed, and %d failed:\n%s", passed, len(failed), strings.Join(failed[:min(len(failed), 20)], "\n"))
		}
		if passed < before+20 {
			return fmt.Errorf("the calls have stopped after %d", passed)
		}
		t.Logf("%d calls, of which none failed", passed)
		return nil
	})
}
