//go:build e2e

package e2e

import (
	"errors"
	"testing"
	"time"
)

// caLead is how long the controller publishes a new CA before the verifier needs it.
const caLead = 2 * time.Minute

func TestGuard(t *testing.T) {
	ownCluster(t)
	j := &job{folder: t.TempDir()}
	_ = t.Run("install", j.install) &&
		t.Run("share Redis, so that verifiers can be replaced under calls", j.moveToRedis) &&
		t.Run("a pod calls through its proxy and a guard", callThroughGuard) &&
		t.Run("no call fails through a change of the verifier's CA", j.changeCA) &&
		t.Run("without a verifier only open paths answer", loseVerifier)
}

const guarded = "http://payments.shop.svc/"

func callThroughGuard(t *testing.T) {
	inShop.Run(t, "patch", "presentationpolicy/payments", "--type=merge", `--patch={"spec": {"secretName": "payments-policy", "headers": {"X-Expires": "exp"}}}`)
	inShop.Run(t, "wait", "--for=create", "secret/payments-policy", "serviceaccount/default", timeout)
	inShop.Run(t, "apply", "-f", "testdata/guarded.yaml", "-f", "testdata/billing.yaml")
	inShop.Run(t, "wait", "--for=condition=Ready", "pod/payments", "pod/billing", timeout)
	eventually(t, prints("team=shop exp=", call(sidecar)))
	must(t, prints(" 401", call(guarded))())
	must(t, prints("team= exp= 200", call(guarded+"healthz").With("--header", "X-Team: forged"))())
}

func (j *job) changeCA(t *testing.T) {
	trustsOldCA := newHolder(t, j.folder, "billing")
	calls := startCaller(t)
	calls.awaitCurrentToken(t)

	leaf := inSystem.With("get", "secret/sdjwt-operator-verifier-tls", "-o", `jsonpath={.data.tls\.crt}`)
	oldLeaf := leaf.Run(t)
	awaitChange(t, field("secret/payments-policy", `.data.ca\.crt`), func() { inSystem.Run(t, "delete", "secret/sdjwt-operator-verifier-ca") })
	within(t, caLead+patience, func() error {
		if leaf.Run(t) == oldLeaf {
			time.Sleep(2 * time.Second)
			return errors.New("the verifier's certificate has not changed")
		}
		return nil
	})

	t.Log("new verifiers, so that the guard has no connection from before")
	j.upgrade(t, "image.tag=e2e")
	address := inSystem.Run(t, "get", "service", "sdjwt-operator-verifier", "-o", "jsonpath={.spec.clusterIP}:443")
	must(t, trustsOldCA.verify(trustsOldCA.present(t), address).Refused("SSL certificate problem"))
	must(t, prints("team=shop", call(sidecar))())
	calls.stop(t)
	if restarts := field("pod/payments", ".status.initContainerStatuses[0].restartCount").Run(t); restarts != "0" {
		t.Errorf("the guard has restarted %s times", restarts)
	}
}

func loseVerifier(t *testing.T) {
	inSystem.Run(t, "scale", "deployment/sdjwt-operator-verifier", "--replicas=0")
	eventually(t, prints(" 503", call(sidecar).With("--max-time", "30"))) // the guard waits 10 s for a verifier
	must(t, prints("team= exp= 200", call(guarded+"healthz").With("--header", "X-Team: forged"))())
}
