package recipes

import (
	"cmp"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/yaml"
)

// Only files are needed of these modules, so they are pinned here and not in go.mod.
var definitions = []struct {
	module, sum string
	files       []string
}{
	{"istio.io/api@v1.32.0", "h1:37mJvg9I0biYZAEQF+MATs4FNeCpXEIVO3LFpVb6iNM=", []string{"kubernetes/customresourcedefinitions.gen.yaml"}},
	{"github.com/envoyproxy/gateway@v1.9.1", "h1:vAVp6/AlBXJ1aOhp1mxL7fNEzVEfjADUguUhm2wzxQY=", []string{
		"charts/gateway-helm/charts/crds/crds/generated/gateway.envoyproxy.io_securitypolicies.yaml",
	}},
	{"sigs.k8s.io/gateway-api@v1.6.3", "h1:lKpJa5bGlraC/QeACvCpsHLdmO6y0iKfzVl6gzaFEYc=", []string{
		"config/crd/experimental/gateway.networking.k8s.io_backendtlspolicies.yaml",
		"config/crd/experimental/gateway.networking.k8s.io_httproutes.yaml",
		"config/crd/experimental/gateway.networking.k8s.io_referencegrants.yaml",
	}},
}

func definitionFiles(t *testing.T) []string {
	files := []string{"../../config/crd/bases"}
	for _, d := range definitions {
		download := exec.Command("go", "mod", "download", "-json", d.module)
		download.Dir = t.TempDir() // outside this module, whose go.sum would change
		output, err := download.Output()
		var module struct{ Dir, Sum string }
		if err != nil || json.Unmarshal(output, &module) != nil || module.Sum != d.sum {
			t.Fatalf("downloading %s with the sum %s: %v\n%s", d.module, d.sum, err, output)
		}
		for _, file := range d.files {
			files = append(files, filepath.Join(module.Dir, file))
		}
	}
	return files
}

func TestAnAPIServerWithTheProjectsCRDsAcceptsEveryObject(t *testing.T) {
	env := &envtest.Environment{
		BinaryAssetsDirectory: cmp.Or(os.Getenv("KUBEBUILDER_ASSETS"), "../../bin/kube"), UseExistingCluster: new(false),
		CRDDirectoryPaths: definitionFiles(t), ErrorIfCRDPathMissing: true, CRDInstallOptions: envtest.CRDInstallOptions{MaxTime: 2 * time.Minute},
		ControlPlaneStartTimeout: 3 * time.Minute, ControlPlaneStopTimeout: time.Minute,
	}
	config, err := env.Start()
	defer func() { must(t, env.Stop()) }()
	must(t, err)
	c, err := client.New(config, client.Options{})
	must(t, err)
	for _, name := range []string{"shop", "sdjwt-system"} {
		must(t, c.Create(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: name}}))
	}

	check := func(recipe string) error {
		var object unstructured.Unstructured
		if err := yaml.UnmarshalStrict([]byte(recipe), &object.Object); err != nil {
			return err
		}
		return c.Create(t.Context(), &object, client.DryRunAll, client.FieldValidation("Strict"))
	}
	for _, recipe := range documents(t, "apiVersion") {
		must(t, check(recipe))
		refusesSpoiled(t, check, recipe, "\nspec:\n", "\nspec:\n  surplus: 1\n", `unknown field "spec.surplus"`)
	}
}
