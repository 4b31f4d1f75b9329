//go:build e2e && linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
)

// orders both calls and is guarded. It listens on IPv6's loopback, and has a gRPC probe.
var orders = workload{
	name: "orders", guard: "orders-policy", credential: "orders", env: map[string]string{"LISTEN": "[::1]:8080", "NEXT": paymentsURL},
	readiness: &corev1.ProbeHandler{GRPC: &corev1.GRPCAction{Port: 8080}},
}

func TestInjection(t *testing.T) {
	ownCluster(t)
	j, calls := &job{folder: t.TempDir()}, newTally(t)
	var oldCertificate string
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"install", j.openShop},
		{"the service gets the team and the user's header, over TLS", callAcrossTheShop},
		{"probes tell the truth", probesTellTheTruth},
		// The steps in between fill the time that the new CA needs to reach every pod.
		{"the services' CA is replaced under calls", func(t *testing.T) { oldCertificate = replaceServiceCA(t, calls) }},
		{"a Job and its init container call, and it completes", runJob},
		{"an application on 0.0.0.0 gets its port only from a pod that is not ready", listenEverywhere},
		{"a live service moves over", moveOver},
		{"no call fails when earlier tokens are revoked", func(t *testing.T) { revokeEarlier(t, calls) }},
		{"no call has failed through the change of CA", func(t *testing.T) { awaitNewCertificate(t, calls, oldCertificate) }},
		{"the webhook answers through an upgrade", j.injectThroughUpgrade},
		{"without the webhook only unlabelled pods start", loseWebhook},
	} {
		if !t.Run(step.name, step.run) {
			return
		}
	}
}

func callAcrossTheShop(t *testing.T) {
	inShop.Run(t, "apply", "-f", "testdata/orders.yaml")
	payments.start(t)
	orders.start(t)
	payments.await(t)
	orders.await(t)
	eventually(t, prints(" 200", callFrom("deploy/orders", paymentsURL)))

	captured := capture(t, 8080)
	got := callFrom("deploy/orders", paymentsURL+"private").Run(t, "-A", "curl", "-H", "Authorization: Bearer user", "-H", "X-Team: forged")
	const want = "Accept: */*\r\nAuthorization: Bearer user\r\nUser-Agent: curl\r\nX-Team: shop\r\n 200"
	if got = regexp.MustCompile(`X-Forwarded-.*\n`).ReplaceAllString(got, ""); got != want {
		t.Errorf("the service got\n%s\nwant\n%s", got, want)
	}
	direct := payments.pods(t, ".status.podIP")[0] + ":8080/direct"
	for _, scheme := range []string{"http://", "https://"} {
		must(t, prints(" 401", callFrom("deploy/orders", scheme+direct).With("--insecure", "-H", "X-Team: forged"))())
	}
	// The direct call in plain HTTP shows that the capture would see one.
	if traffic := captured(); !bytes.Contains(traffic, []byte("GET /direct")) || bytes.Contains(traffic, []byte("private")) || bytes.Contains(traffic, []byte("Bearer")) {
		t.Errorf("between the pods went %q", traffic)
	}
}

func probesTellTheTruth(t *testing.T) {
	for _, sick := range []bool{true, false} {
		for _, w := range []workload{payments, orders} {
			callFrom("deploy/"+w.name, fmt.Sprint("http://", w.env["LISTEN"], "/sick/", sick)).Run(t)
		}
		inShop.Run(t, "wait", fmt.Sprint("--for=condition=Ready=", !sick), "pods", "--all", timeout)
	}
	must(t, prints(" 401", callFrom("deploy/orders", "http://"+payments.pods(t, ".status.podIP")[0]+":8080/healthz"))())
	eventually(t, prints(" 200", callFrom("deploy/orders", paymentsURL)))
}

func runJob(t *testing.T) {
	template := workload{name: "report", credential: "report"}.template()
	app := &template.Spec.Containers[0]
	app.Command = []string{"curl", "--silent", "--show-error", "--fail-with-body", "-H", "Authorization: Bearer user", "http://127.0.0.1:9001/next"}
	first := *app
	first.Name = "first"
	template.Spec.InitContainers, template.Spec.RestartPolicy = []corev1.Container{first}, corev1.RestartPolicyNever
	applyInShop(t, batchv1.Job{
		TypeMeta: metav1.TypeMeta{APIVersion: "batch/v1", Kind: "Job"}, ObjectMeta: metav1.ObjectMeta{Name: "report"},
		Spec: batchv1.JobSpec{BackoffLimit: new(int32(0)), Template: template},
	})
	inShop.Run(t, "wait", "--for=condition=Complete", "job/report", timeout)
	for _, want := range []string{"Authorization: Bearer user", "X-Team: shop"} { // as payments got them from orders
		must(t, prints(want, inShop.With("logs", "job/report", "-c", "first"))())
	}
}

// listenEverywhere runs an application that keeps trying, and has no probe that could fail.
func listenEverywhere(t *testing.T) {
	template := workload{name: "careless", guard: "payments-policy"}.template()
	template.Name, template.Annotations = "careless", map[string]string{"sdjwt.dev/port": "8080"}
	template.Spec.Containers[0].Command = []string{"bash", "-c", "until LISTEN=0.0.0.0:8080 shop; do sleep 0.2; done"}
	applyInShop(t, corev1.Pod{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Pod"}, ObjectMeta: template.ObjectMeta, Spec: template.Spec})
	logs := inShop.With("logs", "careless", "-c")
	eventually(t, prints("bind: address already in use", logs.With("app")))
	inShop.Run(t, "wait", "--for=condition=Ready", "pod/careless", timeout)

	id := field("pod/careless", ".status.initContainerStatuses[0].containerID").Run(t)
	ctr.Run(t, "tasks", "kill", "--signal=SIGKILL", strings.TrimPrefix(id, "containerd://"))
	eventually(t, prints("the application has the port", logs.With("sdjwt-guard")))
	eventually(t, prints("False", field("pod/careless", `.status.conditions[?(@.type=="Ready")].status`)))
	inShop.Run(t, "delete", "pod/careless", "--grace-period=1", "--wait=false")
}

// moveOver follows the manual's page, from a service and two callers that have no sidecars.
func moveOver(t *testing.T) {
	calls, stock := newTally(t), workload{name: "stock", env: map[string]string{"LISTEN": ":8080"}}
	stock.start(t)
	stock.await(t)
	const plain = "http://stock.shop.svc:8080/"
	eventually(t, prints(" 200", callFrom("deploy/orders", plain)))
	callers := []workload{calls.caller("cart", "", plain), calls.caller("search", "", plain)}
	for _, caller := range callers {
		caller.start(t)
	}
	calls.check(t)

	follow(t, "moving.md", "Guard the service under Audit")
	stock.await(t)
	for _, caller := range callers {
		before := audited(t, stock)
		if calls.check(t); audited(t, stock) == before {
			t.Fatalf("the metrics do not show that %s is left", caller.name)
		}
		t.Setenv("CALLER", caller.name)
		follow(t, "moving.md", "Move each caller")
		caller.await(t)
	}
	before := audited(t, stock)
	if calls.check(t); audited(t, stock) != before {
		t.Fatal("the metrics show a caller that is left")
	}
	follow(t, "moving.md", "Enforce")
	eventually(t, prints(" 401", callFrom("deploy/orders", plain)))
	calls.check(t)
	inShop.Run(t, "delete", "deployment/cart", "deployment/search", "--cascade=foreground", timeout)
	inShop.Run(t, "delete", "deployment/stock")
}

// audited sums the manual's metric over the service's guards and the verifiers.
func audited(t *testing.T, service workload) (sum float64) {
	t.Helper()
	verifiers := strings.Fields(inSystem.Run(t, "get", "pods", "-l", "app.kubernetes.io/component=verifier", "-o", "jsonpath={.items[*].status.podIP}"))
	series := regexp.MustCompile(`(?m)^sdjwt_audited_refusals_total\{.*policy="` + service.name + `".*\} (.*)`)
	for port, pods := range map[string][]string{":9090": verifiers, ":15911": service.pods(t, ".status.podIP")} {
		for _, pod := range pods {
			for _, match := range series.FindAllStringSubmatch(command.New("curl", "--silent", "--fail", pod+port+"/metrics").Run(t), -1) {
				count, err := strconv.ParseFloat(match[1], 64)
				must(t, err)
				sum += count
			}
		}
	}
	return sum
}

func revokeEarlier(t *testing.T, calls *tally) {
	inShop.Run(t, "patch", "presentationpolicy/payments", "--type=merge", `--patch={"spec": {"headers": {"X-Key": "cnf.jwk.x"}}}`)
	key := callFrom("deploy/steady", paymentsURL)
	eventually(t, prints("X-Key: ", key))
	awaitChange(t, key, func() { sdjwt.Run(t, "revoke", "orders", "--earlier", "--namespace=shop", "--yes") })
	calls.check(t)
}

var servedCertificate = field("secret/payments-policy", `.data.tls\.crt`)

func replaceServiceCA(t *testing.T, calls *tally) (oldCertificate string) {
	calls.caller("steady", "orders", paymentsURL).start(t)
	calls.check(t)
	oldCertificate = servedCertificate.Run(t)
	awaitChange(t, field("secret/orders", `.data.services-ca\.crt`), func() { inSystem.Run(t, "delete", "secret/sdjwt-operator-services-ca") })
	return oldCertificate
}

func awaitNewCertificate(t *testing.T, calls *tally, old string) {
	eventually(t, func() error {
		trusted := inShop.Run(t, "get", "secret/orders", "-o", `go-template={{index .data "services-ca.crt" | base64decode}}`)
		if servedCertificate.Run(t) == old || strings.Count(trusted, "BEGIN") != 1 {
			return errors.New("the service's certificate has not changed, or the old CA is still trusted")
		}
		return nil
	})
	t.Log("a new pod of the service, so that the caller has no connection from before")
	inShop.Run(t, "rollout", "restart", "deployment/payments")
	payments.await(t)
	calls.check(t)
	inShop.Run(t, "delete", "deployment/steady")
}

// newPod is not restricted, so it goes to the namespace default.
func newPod(name string, args ...string) command.Command {
	return kubectl.With("run", name, "--namespace=default", "--image=toolbox:e2e").With(args...)
}

func (j *job) injectThroughUpgrade(t *testing.T) {
	image := newPod("labelled", "--labels=sdjwt.dev/credential=orders", "--dry-run=server", "-o", "jsonpath={.spec.initContainers[0].image}")
	controllers := inSystem.With("get", "pods", "-l", "app.kubernetes.io/component=controller", "-o", "name")
	old := strings.TrimSpace(controllers.Run(t))
	helm.Run(t, "upgrade", "sdjwt-operator", j.chart, "--reuse-values", "--set=injection.image=sdjwt-operator:e2e")
	eventually(t, func() error {
		if got := image.Run(t); got != "sdjwt-operator:e2e" || strings.Contains(controllers.Run(t), old) {
			return fmt.Errorf("the old controller is still there, or %s is injected", got)
		}
		return nil
	})
}

func loseWebhook(t *testing.T) {
	inSystem.Run(t, "scale", "deployment/sdjwt-operator-controller", "--replicas=0")
	inSystem.Run(t, "wait", "--for=delete", "pods", "-l", "app.kubernetes.io/component=controller", timeout)
	must(t, newPod("labelled", "--labels=sdjwt.dev/guard=payments-policy").Refused(`failed calling webhook "guard.injection.sdjwt.dev"`))
	newPod("unlabelled").Run(t)
	kubectl.Run(t, "wait", "--namespace=default", "--for=condition=Ready", "pod/unlabelled", timeout)
}
