//go:build e2e

package chart

import (
	"strings"
	"testing"
)

func TestALimitedInstallServesPodsOnlyIfAsked(t *testing.T) {
	const limited = "--set=namespaces={default}"
	if rendered := template.Run(t, limited); strings.Contains(rendered, "--issuance-") || strings.Contains(rendered, "tokenreviews") {
		t.Error("it serves pods unasked")
	}
	c := startCluster(t)
	c.helm.Run(t, "install", release, chart, limited, "--set=issuance.enabled=true")
	c.kubectl.Run(t, "get", "service", "--namespace", namespace, "sdjwt-operator-issuance")
	c.check(t, []right{
		{true, controller, "create", "tokenreviews.authentication.k8s.io", "", ""},
		{true, controller, "get", "pods", "default", "billing-0"},
		{true, controller, "create", "secrets", namespace, "sdjwt-operator-issuance-ca"},
		{false, controller, "get", "pods", "kube-system", "etcd"},
	})
}

func TestTheEndpointMountsAGivenCertificate(t *testing.T) {
	rendered := template.Run(t, "--set=issuance.tlsSecretName=mine", "--show-only=templates/controller.yaml")
	parse(t, rendered)
	for _, want := range []string{"--issuance-tls-dir=/issuance-tls", "mountPath: /issuance-tls", `secretName: "mine"`} {
		if !strings.Contains(rendered, want) {
			t.Errorf("the controller lacks %s", want)
		}
	}
}
