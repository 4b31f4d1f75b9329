//go:build e2e

package chart

import (
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	admissionv1 "k8s.io/api/admissionregistration/v1"
	appsv1 "k8s.io/api/apps/v1"
	networkingv1 "k8s.io/api/networking/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/markdown"
)

const certManager = "--set=tls.certManager.enabled=true"

func TestRenderingTwiceGivesTheSameText(t *testing.T) {
	for _, args := range [][]string{nil, {everything}, {everything, certManager}} {
		helm.With("lint", "--strict", chart).Run(t, args...)
		if diff := cmp.Diff(template.Run(t, args...), template.Run(t, args...)); diff != "" {
			t.Errorf("with %q: %s", args, diff)
		}
	}
}

func TestKustomizeGivesWhatTheChartGives(t *testing.T) {
	byName := func(text string) map[string]map[string]any {
		objects := map[string]map[string]any{}
		for _, o := range parse(t, text) {
			unstructured.RemoveNestedField(o.Object, "metadata", "annotations", "helm.sh/resource-policy")
			objects[o.GetKind()+"/"+o.GetName()] = o.Object
		}
		delete(objects, "Namespace/"+namespace)
		return objects
	}
	kustomized := command.New("../../bin/kube/kubectl", "kustomize", "../../config/default").Run(t)
	if diff := cmp.Diff(byName(template.Run(t)), byName(kustomized)); diff != "" {
		t.Errorf("run make generate (-chart +kustomize):\n%s", diff)
	}
}

func TestBadValuesAreRefused(t *testing.T) {
	for values, reason := range map[string]string{
		"verifier.replicas=2":                                  "set verifier.replayStore.redisURL",
		"verifier.replayStore.passwordSecret=redis":            "needs verifier.replayStore.redisURL",
		"verifier.replayStore.redisURL=memory":                 "/verifier/replayStore/redisURL",
		"verifier.replayStore.redisURL=redis://:secret@redis":  "/verifier/replayStore/redisURL",
		"verifier.replayStore.acceptReplays=no":                "/verifier/replayStore/acceptReplays",
		"verifier.replica=2":                                   "'replica' not allowed",
		"namespaces={shop},admission.enabled=true":             "admission reads Namespaces",
		"namespaces={Shop}":                                    "/namespaces/0",
		"publicURL=sdjwt.example.com":                          "/publicURL",
		"ingress.enabled=true":                                 "takes its host from publicURL",
		"ingress.enabled=true,publicURL=https://example.com/a": "without a path",
	} {
		if err := template.Refused(reason, "--set", values); err != nil {
			t.Errorf("%s: %v", values, err)
		}
	}
}

func TestVerifiersOverlapOnlyWhenAsked(t *testing.T) {
	for values, want := range map[string]appsv1.DeploymentStrategyType{
		"verifier.replicas=1": appsv1.RecreateDeploymentStrategyType,
		"verifier.replicas=2,verifier.replayStore.redisURL=redis://redis": appsv1.RollingUpdateDeploymentStrategyType,
		"verifier.replicas=2,verifier.replayStore.acceptReplays=true":     appsv1.RollingUpdateDeploymentStrategyType,
	} {
		verifier := render[appsv1.Deployment](t, "Deployment", "--set", values, "--show-only=templates/verifier.yaml")[0]
		if got := verifier.Spec.Strategy.Type; got != want {
			t.Errorf("%s: got %s, want %s", values, got, want)
		}
	}
}

func TestTheIngressExposesOnlyMetadataAndStatusLists(t *testing.T) {
	spec := render[networkingv1.Ingress](t, "Ingress", everything, "--set=ingress.openIDKeys={platform/cloud}")[0].Spec
	var got []string
	for _, rule := range spec.Rules {
		for _, path := range rule.HTTP.Paths {
			got = append(got, string(*path.PathType)+" "+rule.Host+path.Path)
		}
	}
	want := []string{
		"Prefix sdjwt.example.com/.well-known/jwt-vc-issuer",
		"Prefix sdjwt.example.com/.well-known/jwt-issuer",
		"Prefix sdjwt.example.com/v1/status",
		"Exact sdjwt.example.com/platform/eu/did.json",
		"Prefix sdjwt.example.com/platform/cloud/.well-known",
	}
	if !slices.Equal(got, want) || spec.DefaultBackend != nil {
		t.Errorf("got %q and the default backend %v", got, spec.DefaultBackend)
	}
}

func TestANetworkPolicyWithoutPeersOpensOnlyHTTPS(t *testing.T) {
	for issuance, want := range map[string][]string{
		"false": {"sdjwt-operator-controller:9443", "sdjwt-operator-verifier:8443"},
		"true":  {"sdjwt-operator-controller:8443", "sdjwt-operator-controller:9443", "sdjwt-operator-verifier:8443"},
	} {
		var open []string
		for _, policy := range render[networkingv1.NetworkPolicy](t, "NetworkPolicy", "--set=networkPolicy.enabled=true,verifier.http=true,issuance.enabled="+issuance) {
			for _, rule := range policy.Spec.Ingress {
				open = append(open, policy.Name+":"+rule.Ports[0].Port.String())
			}
		}
		if !slices.Equal(open, want) {
			t.Errorf("with issuance.enabled=%s, open: %q", issuance, open)
		}
	}
}

func TestTheControllerHandsOnACertificateThatAnotherMakes(t *testing.T) {
	objects := parse(t, template.Run(t, everything, certManager))
	i := slices.IndexFunc(objects, func(o object) bool { return o.GetKind() == "Certificate" && o.GetName() == "sdjwt-operator-verifier" })
	if i < 0 {
		t.Fatal("the chart has no Certificate for the verifier")
	}
	made, _, _ := unstructured.NestedString(objects[i].Object, "spec", "secretName")
	if addresses, _, _ := unstructured.NestedStringSlice(objects[i].Object, "spec", "ipAddresses"); !slices.Equal(addresses, []string{"192.0.2.1", "2001:db8::1"}) {
		t.Errorf("the Certificate has the addresses %q", addresses)
	}
	for value, secret := range map[string]string{certManager: made, "--set=tls.secretName=mine": "mine", "--set=tls.secretName=20240101": "20240101"} {
		controller := render[appsv1.Deployment](t, "Deployment", value, "--show-only=templates/controller.yaml")[0].Spec.Template.Spec
		verifier := render[appsv1.Deployment](t, "Deployment", value, "--show-only=templates/verifier.yaml")[0].Spec.Template.Spec
		if args := controller.Containers[0].Args; !slices.Contains(args, "--tls-secret="+secret) || !slices.Contains(args, "--tls-webhook=sdjwt-operator") {
			t.Errorf("with %s the controller has the arguments %q", value, args)
		}
		if mounted := verifier.Volumes[0].Secret.SecretName; mounted != "sdjwt-operator-verifier-tls" {
			t.Errorf("with %s the verifier mounts %s", value, mounted)
		}
		if rights := template.Run(t, value, "--show-only=templates/rbac.yaml"); !strings.Contains(strings.ReplaceAll(rights, `"`, ""), "- "+secret+"\n") {
			t.Errorf("with %s the controller may not read %s", value, secret)
		}
		// Two writers of one caBundle would undo each other.
		if webhook := render[admissionv1.ValidatingWebhookConfiguration](t, "ValidatingWebhookConfiguration", value)[0]; len(webhook.Annotations) != 1 || webhook.Annotations["admissions.enforcer/disabled"] != "true" {
			t.Errorf("with %s the webhook has the annotations %q", value, webhook.Annotations)
		}
	}
	must(t, template.With(certManager, "--set=tls.secretName=mine").Refused("leave out one of"))
	must(t, template.With("--set=tls.secretName=sdjwt-operator-verifier-tls").Refused("give yours another name"))
}

func TestTheManualsValuesRender(t *testing.T) {
	blocks := slices.DeleteFunc(markdown.Read(t, "../../docs/install.md").Blocks, func(b markdown.Block) bool { return b.Language != "yaml" })
	if len(blocks) == 0 {
		t.Fatal("found no values")
	}
	for _, block := range blocks {
		template.Input(block.Text).Run(t, "--values=-")
	}
}
