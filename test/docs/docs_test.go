// Package docs tests the README and the manual.
package docs

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	utilyaml "k8s.io/apimachinery/pkg/util/yaml"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/markdown"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

var cluster *testcluster.Cluster

func TestMain(m *testing.M) { os.Exit(testcluster.Run(m, &cluster)) }

func glob(t *testing.T, pattern string) []string {
	t.Helper()
	files, err := filepath.Glob(filepath.Join("../..", pattern))
	if err != nil || len(files) == 0 {
		t.Fatalf("nothing matches %s (%v)", pattern, err)
	}
	return files
}

func pages(t *testing.T) []string { return append(glob(t, "*.md"), glob(t, "docs/*.md")...) }

func TestTheAPIServerAcceptsEveryManifest(t *testing.T) {
	count := 0
	for _, file := range pages(t) {
		for _, block := range markdown.Read(t, file).Manifests() {
			count++
			if err := dryRun(t, block.Text); err != nil {
				t.Errorf("%s:%d: %v", file, block.Line, err)
			}
		}
	}
	if count == 0 {
		t.Error("found no manifest")
	}
}

func TestAWrongManifestIsRefused(t *testing.T) {
	const key = "apiVersion: sdjwt.dev/v1alpha1\nkind: IssuerKey\nmetadata: {name: corp}\n"
	for spec, reason := range map[string]string{
		"spec: {algoritm: ES256}": `unknown field "spec.algoritm"`, //nolint:misspell // the typo is the test
		"spec: {algorithm: none}": `Unsupported value: "none"`,
		"spec: {}\nspec: {}":      `"spec" already set`,
	} {
		if err := dryRun(t, key+"---\n"+key+spec); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%s: got %v, want %s", spec, err, reason)
		}
	}
}

func dryRun(t *testing.T, text string) error {
	documents := utilyaml.NewYAMLReader(bufio.NewReader(strings.NewReader(text)))
	for {
		document, err := documents.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		var object unstructured.Unstructured
		if err := errors.Join(err, yaml.UnmarshalStrict(document, &object.Object)); err != nil {
			return err
		}
		if err := create(t, &object); err != nil {
			return fmt.Errorf("%s %s: %w", object.GetKind(), object.GetName(), err)
		}
	}
}

func create(t *testing.T, object *unstructured.Unstructured) error {
	// These are files for kubectl and the API server, which serves no such kind.
	if slices.Contains([]string{"AuthenticationConfiguration", "Config", "Kustomization"}, object.GetKind()) {
		return nil
	}
	// test/recipes checks these, with their own projects' CRDs.
	if group := object.GroupVersionKind().Group; strings.HasSuffix(group, ".istio.io") || strings.HasPrefix(group, "gateway.") {
		return nil
	}
	if object.GetNamespace() == "" {
		object.SetNamespace(metav1.NamespaceDefault)
	}
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: object.GetNamespace()}}
	if err := cluster.Client.Create(t.Context(), namespace); client.IgnoreAlreadyExists(err) != nil {
		return err
	}
	// A name that is taken is reported only after validation has passed.
	return client.IgnoreAlreadyExists(cluster.Client.Create(t.Context(), object, client.DryRunAll, client.FieldValidation("Strict")))
}

func TestTheREADMEShowsTheSample(t *testing.T) {
	blocks, sample := markdown.Read(t, "../../README.md").Manifests(), read(t, "../../config/shop/access.yaml")
	if len(blocks) == 0 || blocks[0].Text != sample {
		t.Errorf("the README shows\n%v\nbut the sample holds\n%s", blocks, sample)
	}
}

func TestRelativeLinksLeadSomewhere(t *testing.T) {
	for _, file := range pages(t) {
		for _, link := range markdown.Read(t, file).Links {
			if err := follow(t, file, link); err != nil {
				t.Errorf("%s: %s: %v", file, link, err)
			}
		}
	}
}

func follow(t *testing.T, file, link string) error {
	target, err := url.Parse(link)
	if err != nil || target.IsAbs() {
		return err
	}
	if target.Path != "" {
		file = filepath.Join(filepath.Dir(file), target.Path)
	}
	if _, err := os.Stat(file); err != nil || target.Fragment == "" || filepath.Ext(file) != ".md" {
		return err
	}
	for _, heading := range markdown.Read(t, file).Headings {
		if markdown.Anchor(heading) == target.Fragment {
			return nil
		}
	}
	return errors.New("no such heading")
}
