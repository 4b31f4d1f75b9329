//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
)

func TestPodsHoldTheirOwnCredentials(t *testing.T) {
	ownCluster(t)
	j := &job{folder: t.TempDir()}
	j.unpack(t)
	helm.Run(t, "install", "sdjwt-operator", j.chart, "--set=controller.replicas=2", "--wait", timeout)
	kubectl.Run(t, "create", "namespace", "shop")
	inSystem.Run(t, "wait", "--for=create", "configmap/sdjwt-operator-verifier-ca", timeout)
	inShop.Run(t, "create", "configmap", "verifier-ca", "--from-literal=ca.crt="+verifierCA(t))
	inShop.Run(t, "wait", "--for=create", "serviceaccount/default", timeout)
	inShop.Run(t, "apply", "-f", "testdata/payments.yaml", "-f", "testdata/fetching.yaml")
	inShop.Run(t, "wait", "--for=condition=Ready", "pod/payments", timeout)
	inShop.Run(t, "rollout", "status", "deployment/billing", timeout)
	pods := strings.Fields(inShop.Run(t, "get", "pods", "-l", "app=billing", "-o", "jsonpath={.items[*].metadata.name}"))
	if len(pods) != 2 {
		t.Fatalf("want two pods, got %q", pods)
	}

	var callers []caller
	for _, pod := range pods {
		eventually(t, prints(" 200", callFrom(pod, sidecar)))
		callers = append(callers, startCallerIn(t, pod))
	}
	seen := map[string]bool{}
	awaitNewKeys := func() {
		t.Helper()
		for _, pod := range pods {
			before := keyOf(t, pod)
			eventually(t, func() error {
				if keyOf(t, pod) == before {
					return fmt.Errorf("%s still has the key %s", pod, before)
				}
				return nil
			})
			if key := keyOf(t, pod); seen[key] {
				t.Fatalf("%s has a key that was used before", pod)
			} else {
				seen[key] = true
			}
		}
	}
	if keyOf(t, pods[0]) == keyOf(t, pods[1]) {
		t.Fatal("the pods share a key")
	}
	checkBothReplicasAnswer(t, j.folder)

	t.Log("a renewal on schedule")
	awaitNewKeys()

	t.Log("a rotation")
	activeKey := field("issuerkey/workloads", ".status.activeKeyID")
	oldKey := activeKey.Run(t)
	awaitChange(t, activeKey, func() { sdjwt.Run(t, "rotate", "workloads", "--namespace=shop") })

	t.Log("a restart of both controllers")
	old := strings.Fields(inSystem.Run(t, "get", "pods", "-l", "app.kubernetes.io/component=controller", "-o", "name"))
	inSystem.With("delete", timeout).Run(t, old...)
	awaitNewKeys()

	t.Log("the old key is withdrawn, which no pod still needs")
	awaitChange(t, field("issuerkey/workloads", ".status.jwks"), func() {
		inShop.Run(t, "annotate", "issuerkey/workloads", "sdjwt.dev/revoke-keys="+oldKey)
	})
	for i, pod := range pods {
		keyOf(t, pod)
		callers[i].stop(t)
	}

	sdjwt.Run(t, "revoke", "billing", "--namespace=shop", "--yes")
	for _, pod := range pods {
		eventually(t, prints(" 401", callFrom(pod, sidecar)))
		eventually(t, prints("credential_request_denied: Revoked", inShop.With("logs", pod, "-c", "sdjwt")))
	}
}

// keyOf makes a call, and returns the public key that the service saw.
func keyOf(t *testing.T, pod string) string {
	t.Helper()
	answer := callFrom(pod, sidecar).Run(t)
	match := regexp.MustCompile(`^team=shop exp=([\w-]{43}) 200`).FindStringSubmatch(answer)
	if match == nil {
		t.Fatalf("%s got %q", pod, answer)
	}
	return match[1]
}

func checkBothReplicasAnswer(t *testing.T, folder string) {
	t.Helper()
	const issuanceURL = "https://sdjwt-operator-issuance.sdjwt-system.svc"
	ca := filepath.Join(folder, "issuance-ca.crt")
	must(t, os.WriteFile(ca, []byte(inShop.Run(t, "get", "secret/billing", "-o", `go-template={{index .data "ca.crt" | base64decode}}`)), 0o600))
	replicas := strings.Fields(inSystem.Run(t, "get", "pods", "-l", "app.kubernetes.io/component=controller", "-o", "jsonpath={.items[*].status.podIP}"))
	if len(replicas) != 2 {
		t.Fatalf("want two controllers, got %q", replicas)
	}
	for _, address := range replicas {
		must(t, prints(issuanceURL+"/shop/billing/credential", command.New("curl", "--silent", "--show-error", "--max-time", "20", "--cacert", ca,
			"--connect-to", "::"+address+":8443", issuanceURL+"/.well-known/openid-credential-issuer/shop/billing"))())
	}
}
