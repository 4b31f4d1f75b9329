//go:build e2e

// Package chart tests the Helm chart against a real API server. It needs helm, but no root.
package chart

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

const (
	chart     = "../../charts/sdjwt-operator"
	release   = "sdjwt-operator"
	namespace = "sdjwt-system"
	// everything turns on each option.
	everything = "--values=testdata/everything.yaml"
)

var (
	helm     = command.New("../../bin/kube/helm", "--namespace", namespace)
	template = helm.With("template", release, chart)
)

type object struct{ unstructured.Unstructured }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func parse(t *testing.T, text string) (objects []object) {
	t.Helper()
	for document := range strings.SplitSeq("\n"+text, "\n---\n") {
		var o object
		must(t, yaml.UnmarshalStrict([]byte(document), &o.Object))
		if o.Object != nil {
			objects = append(objects, o)
		}
	}
	return objects
}

// render returns the chart's objects of one kind, which must have some.
func render[T any](t *testing.T, kind string, args ...string) (found []T) {
	t.Helper()
	for _, o := range parse(t, template.Run(t, args...)) {
		if o.GetKind() == kind {
			var typed T
			must(t, runtime.DefaultUnstructuredConverter.FromUnstructuredWithValidation(o.Object, &typed, true))
			found = append(found, typed)
		}
	}
	if len(found) == 0 {
		t.Fatalf("no %s with %q", kind, args)
	}
	return found
}

type cluster struct {
	*testcluster.Cluster
	helm, kubectl command.Command
}

// startCluster returns one without the CRDs, whose namespace for the release is restricted.
func startCluster(t *testing.T) cluster {
	t.Helper()
	started, err := testcluster.Start(func(env *envtest.Environment) {
		env.CRDDirectoryPaths = nil
		// The API server calls webhooks at their Services' addresses, which must not leave this machine.
		env.ControlPlane.GetAPIServer().Configure().Set("service-cluster-ip-range", "127.77.0.0/24")
	})
	must(t, err)
	t.Cleanup(func() { must(t, started.Stop()) })
	kubeconfig := filepath.Join(t.TempDir(), "kubeconfig")
	must(t, os.WriteFile(kubeconfig, started.KubeConfig, 0o600))
	t.Setenv("KUBECACHEDIR", t.TempDir())
	t.Setenv("HELM_CACHE_HOME", t.TempDir())

	c := cluster{started, helm.With("--kubeconfig", kubeconfig), command.New("../../bin/kube/kubectl", "--kubeconfig", kubeconfig)}
	c.kubectl.Run(t, "apply", "-f", "../../config/default/namespace.yaml")
	return c
}
