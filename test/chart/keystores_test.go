//go:build e2e

package chart

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/markdown"
	_ "github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore" // static credentials for the AWS SDK
)

func TestTheManualsKeyStoresRenderToAFileThatTheControllerTakes(t *testing.T) {
	var checksums []string
	for _, block := range markdown.Read(t, "../../docs/keystores.md").Blocks {
		if !strings.HasPrefix(block.Text, "keyStores:") {
			continue
		}
		path := filepath.Join(t.TempDir(), "values.yaml")
		must(t, os.WriteFile(path, []byte(block.Text), 0o600))
		values := "--values=" + path
		file := render[corev1.ConfigMap](t, "ConfigMap", values, "--show-only=templates/key-stores.yaml")[0].Data["stores.yaml"]
		_, err := keystore.Parse([]byte(strings.Replace(file, "/etc/vault-ca/ca.crt", `""`, 1))) // that file is in the pod
		must(t, err)

		pod := render[appsv1.Deployment](t, "Deployment", values, "--show-only=templates/controller.yaml")[0].Spec.Template
		container, sources := pod.Spec.Containers[0], pod.Spec.Volumes[0].Projected.Sources
		folder := container.VolumeMounts[0].MountPath
		if !slices.Contains(container.Args, "--key-stores="+folder+"/stores.yaml") || len(container.VolumeMounts) != len(pod.Spec.Volumes) {
			t.Errorf("line %d: the container is %+v", block.Line, container)
		}
		last := sources[len(sources)-1].ServiceAccountToken
		if logsIn := strings.Contains(file, "login:"); logsIn != (last != nil) || logsIn && !strings.Contains(file, folder+"/"+last.Path) {
			t.Errorf("line %d: the token is %+v, and the file:\n%s", block.Line, last, file)
		}
		account := render[corev1.ServiceAccount](t, "ServiceAccount", values, "--show-only=templates/rbac.yaml")[0]
		if strings.Contains(file, "awsKMS") != (account.Annotations["eks.amazonaws.com/role-arn"] != "") {
			t.Errorf("line %d: the account has %v", block.Line, account.Annotations)
		}
		checksums = append(checksums, pod.Annotations["checksum/key-stores"])
	}
	if len(checksums) != 2 || checksums[0] == checksums[1] {
		t.Errorf("checksums: %q", checksums)
	}
}

func TestAVaultTokenCannotBePutInTheValues(t *testing.T) {
	must(t, template.Refused("'token' not allowed", everything, "--set=keyStores[0].vault.token=hvs.secret"))
}
