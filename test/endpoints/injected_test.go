package endpoints

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/markdown"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestTheManualsAdmissionRuleAllowsInjectedSidecarsAndNoOthers(t *testing.T) {
	blocks := markdown.Read(t, "../../docs/verifier.md").Manifests()
	var example v1alpha1.PresentationPolicy
	must(t, yaml.Unmarshal([]byte(blocks[slices.IndexFunc(blocks, func(b markdown.Block) bool { return b.Heading == "Admission" })].Text), &example))
	w := newWorld(t, shared)
	w.policy("releases", func(s *spec) { s.Rule = example.Spec.Rule })
	namespace := w.optIn("shop", w.namespace+"/releases").Name
	w.serve().register()
	presentation := w.corp.Issue(sdjwt.Claims{"images": []any{"app:1"}}).Present(testissuer.WithNonce("admit:" + namespace + "/default"))
	createWith := func(image string) error {
		pod := newPod(namespace, "pod", presentation)
		pod.Spec.InitContainers = []corev1.Container{{Name: "sdjwt-proxy", Image: image}}
		return w.cluster.Client.Create(t.Context(), pod, client.DryRunAll)
	}
	testcluster.Eventually(t, func() error {
		if err := createWith("registry.example/other:1"); err == nil || !strings.Contains(err.Error(), "RuleFailed") {
			return fmt.Errorf("another image: %v", err) //nolint:errorlint // it may be nil
		}
		return nil
	})
	must(t, createWith("registry.example/sdjwt-operator:0.1.0"))
}
