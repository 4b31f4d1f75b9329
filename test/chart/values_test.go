//go:build e2e

package chart

import (
	"encoding/json"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
)

type valueSchema struct {
	Ref                     string `json:"$ref"`
	Type                    json.RawMessage
	Pattern                 string
	Enum                    []string
	Items                   *valueSchema
	AdditionalProperties    json.RawMessage
	Properties, Definitions map[string]*valueSchema
}

// textValues returns the name of each value at or below s whose text may be all digits.
func (root *valueSchema) textValues(name string, s *valueSchema) (names []string) {
	if s.Ref != "" {
		s = root.Definitions[path.Base(s.Ref)]
	}
	if strings.Contains(string(s.Type), "string") && s.Enum == nil && regexp.MustCompile(s.Pattern).MatchString("2024") {
		return []string{name[1:]}
	}
	if s.Items != nil {
		names = root.textValues(name+"[0]", s.Items)
	}
	if member := new(valueSchema); json.Unmarshal(s.AdditionalProperties, member) == nil {
		names = root.textValues(name+".replicas", member) // a label may have any name
	}
	for key, property := range s.Properties {
		names = append(names, root.textValues(name+"."+key, property)...)
	}
	return names
}

func TestEveryTextMayLookLikeANumber(t *testing.T) {
	text, err := os.ReadFile(chart + "/values.schema.json")
	must(t, err)
	var schema valueSchema
	must(t, json.Unmarshal(text, &schema))
	names := schema.textValues("", &schema)
	if !slices.Contains(names, "image.tag") || !slices.Contains(names, "verifier.podLabels.replicas") {
		t.Fatalf("found only %q", names)
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == "tls.secretName" }) // it rules cert-manager out
	// The schema leaves these to Kubernetes.
	names = append(names, "controller.tolerations[0].value", "tls.certManager.issuerRef.name", "networkPolicy.httpFrom[0].podSelector.matchLabels.year",
		"controller.extraVolumes[0].configMap.name")

	for _, number := range []string{"0", "2", "20240101", "20240101120000123"} {
		values := strings.Join(names, "="+number+",") + "=" + number
		asText := template.Run(t, everything, certManager, "--set-string", values)
		if diff := cmp.Diff(asText, template.Run(t, everything, certManager, "--set", values)); diff != "" {
			t.Errorf("%s (-as text +as a number):\n%s", number, diff)
		}
	}
}

func TestNumbersInAValuesFile(t *testing.T) {
	withValues := func(text string) command.Command { return template.Input(text).With("--values=-") }
	plain := withValues(`{image: {tag: 20240101}, namespaces: [2024], verifier: {podAnnotations: {scrape: true, port: 9090}}}`).Run(t)
	quoted := withValues(`{image: {tag: "20240101"}, namespaces: ["2024"], verifier: {podAnnotations: {scrape: "true", port: "9090"}}}`).Run(t)
	if diff := cmp.Diff(quoted, plain); diff != "" || !strings.Contains(plain, `image: "sdjwt-operator:20240101"`) {
		t.Errorf("the tag is missing, or (-quoted +plain):\n%s", diff)
	}
	must(t, withValues("image: {tag: 1.10}").Refused("image.tag was read as the number 1.1"))
}

// That is what `helm upgrade --reuse-values` renders.
func TestEachReleasesValuesGiveTodaysDefaults(t *testing.T) {
	folder := t.TempDir()
	must(t, os.CopyFS(folder, os.DirFS(chart)))
	for _, earlier := range programs.Releases {
		released, err := os.ReadFile(earlier.Source(t) + "/charts/sdjwt-operator/values.yaml")
		must(t, err)
		must(t, os.WriteFile(folder+"/values.yaml", released, 0o600))
		const options = "--set=dashboard.enabled=true,alerts.enabled=true,networkPolicy.enabled=true"
		if diff := cmp.Diff(template.Run(t, options), helm.Run(t, "template", release, folder, options)); diff != "" {
			t.Errorf("(-today's +those of %s):\n%s", earlier, diff)
		}
	}
}

func TestNeitherHelmNorArgoCDDeletesTheCRDs(t *testing.T) {
	for _, o := range parse(t, template.Run(t, "--show-only=templates/crds.yaml")) {
		if a := o.GetAnnotations(); a["helm.sh/resource-policy"] != "keep" || a["argocd.argoproj.io/sync-options"] != "Prune=false,Delete=false" {
			t.Errorf("%s has the annotations %v", o.GetName(), a)
		}
	}
}

func TestTheDashboardAndTheRunbookLinks(t *testing.T) {
	want, err := os.ReadFile(chart + "/files/dashboard.json")
	must(t, err)
	dashboard := render[corev1.ConfigMap](t, "ConfigMap", "--set=dashboard.enabled=true", "--show-only=templates/monitoring.yaml")[0]
	if strings.TrimSpace(dashboard.Data["sdjwt-operator.json"]) != strings.TrimSpace(string(want)) || !metav1.HasLabel(dashboard.ObjectMeta, "grafana_dashboard") {
		t.Errorf("got %v", dashboard)
	}
	rules := template.Run(t, "--set=alerts.enabled=true,alerts.runbookURL=https://wiki.example/sdjwt", "--show-only=templates/monitoring.yaml")
	if alerts := strings.Count(rules, "- alert: "); alerts == 0 || alerts != strings.Count(rules, "runbook_url: https://wiki.example/sdjwt#sdjwt") {
		t.Errorf("not every alert links to the runbook:\n%s", rules)
	}
}
