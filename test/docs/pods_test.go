package docs

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"

	jsonpatch "github.com/evanphx/json-patch/v5"
	"github.com/spf13/pflag"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/internal/inject"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/markdown"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var hereDocument = regexp.MustCompile(`(?s)<<'?END'?\n(.*?)\nEND`)

// manifests returns the texts of a page that hold whole objects, those that a command applies included.
func manifests(t *testing.T, file string) (texts []string) {
	page := markdown.Read(t, file)
	for _, block := range page.Manifests() {
		texts = append(texts, block.Text)
	}
	for _, block := range page.Blocks {
		for _, match := range hereDocument.FindAllStringSubmatch(block.Text, -1) {
			texts = append(texts, match[1])
		}
	}
	return texts
}

// podsIn returns the pods and the workloads' templates of a manifest, with the sidecars that they ask for.
func podsIn(t *testing.T, manifest string) (pods []corev1.Pod) {
	settings := inject.Settings{IssuanceURL: inject.DefaultIssuanceURL}
	settings.AddFlags(new(pflag.FlagSet), "")
	settings.Image = "sdjwt-operator"
	for document := range strings.SplitSeq(manifest, "\n---\n") {
		var object struct {
			Kind string
			Spec struct{ Template json.RawMessage }
		}
		text, err := yaml.YAMLToJSON([]byte(document))
		must(t, err)
		must(t, json.Unmarshal(text, &object))
		if object.Kind != "Pod" {
			if text = object.Spec.Template; text == nil {
				continue
			}
		}
		template, err := inject.Decode(text)
		must(t, err)
		result, err := settings.Inject(template)
		must(t, err)
		operations, err := json.Marshal(append(inject.Patch{}, result.Patch...))
		must(t, err)
		patch, err := jsonpatch.DecodePatch(operations)
		must(t, err)
		text, err = patch.Apply(text)
		must(t, err)
		var pod corev1.Pod
		must(t, json.Unmarshal(text, &pod))
		pods = append(pods, pod)
	}
	return pods
}

func TestEveryPodPassesRestricted(t *testing.T) {
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{GenerateName: "test-", Labels: map[string]string{"pod-security.kubernetes.io/enforce": "restricted"}}}
	must(t, cluster.Client.Create(t.Context(), namespace))
	admit := func(pod corev1.Pod) error {
		pod.Namespace, pod.Name = namespace.Name, "pod"
		return cluster.Client.Create(t.Context(), &pod, client.DryRunAll)
	}
	texts := map[string][]string{}
	for _, file := range pages(t) {
		texts[file] = manifests(t, file)
	}
	for _, file := range glob(t, "config/shop/*.yaml") {
		texts[file] = []string{read(t, file)}
	}
	var last corev1.Pod
	for file, manifests := range texts {
		for _, last = range podsIn(t, strings.Join(manifests, "\n---\n")) {
			if err := admit(last); err != nil {
				t.Errorf("%s: %v", file, err)
			}
		}
	}
	last.Spec.HostPID = true
	if err := admit(last); err == nil || !strings.Contains(err.Error(), "violates PodSecurity") {
		t.Errorf("found no pod, or the level is not enforced: %v", err)
	}
}
