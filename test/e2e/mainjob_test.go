//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
)

// A job is what the steps of TestMainJob hand on.
type job struct {
	// folder is outside the checkout.
	folder, chart     string
	billing, deployer holder
}

func TestMainJob(t *testing.T) {
	ownCluster(t)
	j := &job{folder: t.TempDir()}
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"install the packaged chart and apply the samples", j.install},
		{"a pod calls through the sidecar and forward auth", j.callThroughSidecar},
		{"verifiers that share Redis accept a presentation once", j.moveToRedis},
		{"no call fails through a renewal, a rotation, a kill and an upgrade", j.keepCalling},
		{"admission needs a presentation", j.admit},
		{"the metrics of the manual and the alerts exist", checkMetrics},
		{"revocation stops the calls", j.revoke},
		{"keys and credentials outlive an uninstall", j.reinstall},
	} {
		if !t.Run(step.name, step.run) {
			return
		}
	}
}

func (j *job) install(t *testing.T) {
	j.unpack(t)
	j.helmInstall(t)
	kubectl.Run(t, "create", "namespace", "shop")
	applySamples(t)
}

// unpack readies the chart, the image and the operator's namespace.
func (j *job) unpack(t *testing.T) {
	packages, _ := filepath.Glob(root + "/bin/sdjwt-operator-*.tgz")
	if len(packages) != 1 {
		t.Fatalf("want one packaged chart, found %q", packages)
	}
	j.chart = filepath.Join(j.folder, "chart.tgz")
	command.New("cp", packages[0], j.chart).Run(t)
	ctr.Run(t, "images", "import", root+"/bin/sdjwt-operator-"+runtime.GOARCH+".tar")
	// A second tag, for the sidecar and to upgrade to.
	ctr.Run(t, "images", "tag", "--force", "docker.io/library/sdjwt-operator:"+os.Getenv("TAG"), "docker.io/library/sdjwt-operator:e2e")

	kubectl.Run(t, "create", "namespace", "sdjwt-system")
	kubectl.Run(t, "label", "namespace", "sdjwt-system", "pod-security.kubernetes.io/enforce=restricted")
}

func (j *job) helmInstall(t *testing.T) {
	helm.Run(t, "install", "sdjwt-operator", j.chart, "--wait", timeout)
}

// upgrade returns when the old pods are gone.
func (j *job) upgrade(t *testing.T, values ...string) {
	old := strings.Fields(inSystem.Run(t, "get", "pods", "-l", "app.kubernetes.io/component=verifier", "-o", "name"))
	helm.Run(t, "upgrade", "sdjwt-operator", j.chart, "--reuse-values", "--set", strings.Join(values, ","), "--wait", timeout)
	inSystem.With("wait", "--for=delete", timeout).Run(t, old...)
}

func (j *job) callThroughSidecar(t *testing.T) {
	inShop.Run(t, "create", "configmap", "verifier-ca", "--from-literal=ca.crt="+verifierCA(t))
	inShop.Run(t, "wait", "--for=create", "serviceaccount/default", timeout)
	inShop.Run(t, "apply", "-f", "testdata/payments.yaml", "-f", "testdata/billing.yaml")
	inShop.Run(t, "wait", "--for=condition=Ready", "pod/payments", "pod/billing", timeout)
	eventually(t, prints("team=shop exp= 200", call(sidecar)))
	must(t, prints(" 401", call("http://payments.shop.svc/"))())
}

func (j *job) moveToRedis(t *testing.T) {
	inSystem.Run(t, "apply", "-f", "testdata/redis.yaml")
	inSystem.Run(t, "wait", "--for=condition=Ready", "pod/redis", timeout)
	j.upgrade(t, "verifier.replicas=2", "verifier.replayStore.redisURL=redis://redis:6379", "verifier.replayStore.passwordSecret=redis")

	pods := strings.Fields(inSystem.Run(t, "get", "pods", "-l", "app.kubernetes.io/component=verifier", "-o", "jsonpath={.items[*].status.podIP}"))
	if len(pods) != 2 {
		t.Fatalf("want two verifiers, got %q", pods)
	}
	h := newHolder(t, j.folder, "billing")
	presentation := h.present(t)
	must(t, prints(valid, h.verify(presentation, pods[0]+":8443"))())
	must(t, prints(`"reason":"Replayed"`, h.verify(presentation, pods[1]+":8443"))())
}

// The service echoes each token's exp, which shows that the pod has moved on to it.
func (j *job) keepCalling(t *testing.T) {
	patch := inShop.With("patch", "--type=merge", "--patch")
	expiry := field("sdcredential/billing", ".status.expiresAt")
	calls := startCaller(t)
	patch.Run(t, `{"spec": {"leeway": "2s", "headers": {"X-Expires": "exp"}}}`, "presentationpolicy/payments")
	patch.Run(t, `{"spec": {"rotation": {"publishAhead": "3s"}}}`, "issuerkey/corp")
	// renewBefore covers a dead controller's lease of 15 s and the kubelet's delay.
	patch.Run(t, `{"spec": {"duration": "60s", "renewBefore": "30s"}}`, "sdcredential/billing")
	inShop.Run(t, "wait", "--for=jsonpath={.status.observedGeneration}=2", "sdcredential/billing", timeout)
	calls.awaitCurrentToken(t)

	t.Log("a renewal on schedule")
	awaitChange(t, expiry, func() {})
	calls.awaitCurrentToken(t)

	t.Log("a rotation")
	activeKey := field("issuerkey/corp", ".status.activeKeyID")
	awaitChange(t, activeKey, func() { sdjwt.Run(t, "rotate", "corp", "--namespace=shop") })

	t.Log("a killed controller, whose successor renews with the new key")
	killController(t)
	awaitChange(t, expiry, func() {})
	must(t, prints(activeKey.Run(t), field("sdcredential/billing", ".status.keyID"))())
	calls.awaitCurrentToken(t)

	t.Log("an upgrade of both Deployments")
	j.upgrade(t, "image.tag=e2e")
	awaitChange(t, expiry, func() {
		patch.Run(t, `{"spec": {"duration": "1h"}}`, "sdcredential/billing")
	})
	calls.awaitCurrentToken(t)
	calls.stop(t)
}

func awaitChange(t *testing.T, read command.Command, cause func()) {
	t.Helper()
	before := read.Run(t)
	cause()
	eventually(t, func() error {
		if read.Run(t) == before {
			return fmt.Errorf("%v is still %s", read, before)
		}
		return nil
	})
}

// killController gives it no chance to hand its lease over.
func killController(t *testing.T) {
	t.Helper()
	status := inSystem.With("get", "pods", "-l", "app.kubernetes.io/component=controller", "-o")
	id := status.Run(t, "jsonpath={.items[0].status.containerStatuses[0].containerID}")
	ctr.Run(t, "tasks", "kill", "--signal=SIGKILL", strings.TrimPrefix(id, "containerd://"))
	eventually(t, prints("137", status.With("jsonpath={..terminated.exitCode}")))
}

func (j *job) admit(t *testing.T) {
	optIn(t)
	awaitAdmission(t)
	j.deployer = newHolder(t, j.folder, "deployer")
	must(t, createPod("copied", admission(t, j.deployer, "shop")).Refused("KeyBindingInvalid"))
	createPod("signed", admission(t, j.deployer, "guarded")).Run(t)
	kubectl.Run(t, "wait", "--namespace=guarded", "--for=condition=Ready", "pod/signed", timeout)
}

// admission returns the flag that gives a pod a presentation for a namespace.
func admission(t *testing.T, h holder, namespace string) string {
	return "--annotations=sdjwt.dev/presentation=" + strings.TrimSpace(h.present(t, "--nonce=admit:"+namespace+"/default"))
}

func (j *job) revoke(t *testing.T) {
	j.billing = newHolder(t, j.folder, "billing")
	presentation := admission(t, j.billing, "guarded")
	createPod("held", presentation, `--overrides={"metadata": {"finalizers": ["example.com/hold"]}}`).Run(t)
	must(t, prints(" 200", call(sidecar))())

	sdjwt.Run(t, "revoke", "billing", "--namespace=shop", "--yes")
	j.billing.awaitVerdict(t, revoked)
	eventually(t, prints(" 401", call(sidecar)))
	eventually(t, func() error { return createPod("late", presentation, "--dry-run=server").Refused("Revoked") })

	held := kubectl.With("--namespace=guarded")
	must(t, held.Refused("Revoked", "set", "image", "pod/held", "held=sdjwt-operator:e2e"))
	held.Run(t, "patch", "pod/held", "--type=merge", `--patch={"metadata": {"finalizers": null}}`)
}

func (j *job) reinstall(t *testing.T) {
	kept := inShop.With("get", "issuerkey/corp", "secret/corp-signing-key", "sdcredential/deployer", "secret/deployer", "-o",
		`jsonpath={range .items[*]}{.metadata.uid} {.status.activeKeyID} {.status.revision} {.data.credential}{"\n"}{end}`)
	before := kept.Run(t)

	helm.Run(t, "uninstall", "sdjwt-operator", "--wait", timeout)
	eventually(t, prints("created", createPod("unchecked")))
	j.helmInstall(t)

	// The holders have their copies of the credentials and the CA from before.
	j.deployer.awaitVerdict(t, valid)
	j.billing.awaitVerdict(t, revoked)
	awaitAdmission(t)
	if kept.Run(t) != before {
		t.Error("a key or a credential was made anew")
	}
	key := field("sdcredential/deployer", ".status.keyID").Run(t)
	awaitChange(t, field("sdcredential/deployer", ".status.revision"), func() { sdjwt.Run(t, "renew", "deployer", "--namespace=shop") })
	must(t, prints(key, field("sdcredential/deployer", ".status.keyID"))())
}
