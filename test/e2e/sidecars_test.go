//go:build e2e && linux

package e2e

import (
	"fmt"
	"strings"
	"testing"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// singleUseURL is where pods with the credential orders reach payments with single-use proofs.
const singleUseURL = "http://127.0.0.1:9002/"

func TestSidecars(t *testing.T) {
	ownCluster(t)
	j := &job{folder: t.TempDir()}
	connection, singleUse, direct := newTally(t), newTally(t), newTally(t)
	unguarded := workload{name: "unguarded", env: map[string]string{"LISTEN": ":8080"}}
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"install", j.openShop},
		{"callers POST with both proofs, and with no sidecars", func(t *testing.T) {
			inShop.Run(t, "patch", "sdcredential/orders", "--type=json", `--patch=[{"op": "add", "path": "/spec/services/-", "value":
				{"url": "https://payments.shop.svc:8080", "port": 9002, "disclose": ["team"], "proof": "SingleUse"}}]`)
			payments.start(t)
			unguarded.start(t)
			payments.await(t)
			unguarded.await(t)
			for _, caller := range []workload{
				connection.caller("connection", "orders", paymentsURL), singleUse.caller("single-use", "orders", singleUseURL),
				direct.caller("direct", "", "http://unguarded.shop.svc:8080/"),
			} {
				caller.env["METHOD"] = "POST"
				caller.start(t)
			}
			checkAll(t, connection, singleUse, direct)
		}},
		{"an ordinary upgrade fails no call of either kind", func(t *testing.T) {
			j.upgrade(t, "image.tag=e2e", "injection.resources.limits.cpu=100m")
			checkAll(t, connection, singleUse)
		}},
		{"six Jobs with a CPU limit each make their call", runLimitedJobs},
		{"a rolling restart loses no more calls than without sidecars", func(t *testing.T) {
			inShop.Run(t, "rollout", "restart", "deployment/payments", "deployment/unguarded")
			payments.await(t)
			unguarded.await(t)
			passed, allowed := direct.counts()
			t.Logf("with no sidecars, %d calls passed and %d failed", passed, len(allowed))
			for _, calls := range []*tally{connection, singleUse} {
				passed, failed := calls.counts()
				if t.Logf("with them, %d passed and %d failed", passed, len(failed)); len(failed) > len(allowed) {
					t.Fatal(strings.Join(failed, "\n"))
				}
			}
		}},
		{"an upgrade to a missing image and its rollback fail no call with a connection's proof", func(t *testing.T) {
			calls := newTally(t)
			calls.caller("connection", "orders", paymentsURL).start(t)
			calls.check(t)
			j.upgradeToNothing(t, func() { calls.check(t) })
		}},
	} {
		if !t.Run(step.name, step.run) {
			return
		}
	}
}

func checkAll(t *testing.T, tallies ...*tally) {
	t.Helper()
	for _, calls := range tallies {
		calls.check(t)
	}
}

func runLimitedJobs(t *testing.T) {
	eventually(t, prints("100m", newPod("labelled", "--labels=sdjwt.dev/credential=orders", "--dry-run=server", "-o", "jsonpath={..limits.cpu}")))
	template := workload{name: "limited", credential: "orders"}.template()
	app := &template.Spec.Containers[0]
	app.Command = []string{"curl", "--silent", "--show-error", "--fail-with-body", paymentsURL}
	app.Resources.Limits, template.Spec.RestartPolicy = corev1.ResourceList{corev1.ResourceCPU: resource.MustParse("100m")}, corev1.RestartPolicyNever
	for i := range 6 {
		applyInShop(t, batchv1.Job{
			TypeMeta: metav1.TypeMeta{APIVersion: "batch/v1", Kind: "Job"}, ObjectMeta: metav1.ObjectMeta{Name: fmt.Sprint("limited-", i)},
			Spec: batchv1.JobSpec{BackoffLimit: new(int32(0)), Template: template},
		})
	}
	inShop.Run(t, "wait", "--for=condition=Complete", "jobs", "--all", timeout)
}

// upgradeToNothing calls check while no verifier runs, and after the rollback.
func (j *job) upgradeToNothing(t *testing.T, check func()) {
	verifiers := inSystem.With("get", "pods", "-l", "app.kubernetes.io/component=verifier", "-o", "jsonpath={.items[*].spec.containers[0].image}")
	helm.Run(t, "upgrade", "sdjwt-operator", j.chart, "--reuse-values", "--set=image.tag=missing,image.pullPolicy=Never")
	eventually(t, func() error {
		if got := verifiers.Run(t); got != "sdjwt-operator:missing" {
			return fmt.Errorf("the verifiers have the images %s", got)
		}
		return nil
	})
	for range 3 { // long enough for the proxy to open a new connection
		check()
	}
	helm.Run(t, "rollback", "sdjwt-operator", "--wait", timeout)
	check()
}
