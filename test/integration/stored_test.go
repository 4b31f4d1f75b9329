package integration

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// storedAt is the clock at which the files in testdata were saved.
const storedAt = 1_797_850_000

// Each file holds what the operator stored under one version of the layouts, in a
// namespace of the file's name. Its keys are for this test alone. A new layout adds
// a file, and no file ever changes.
func TestWhatEarlierReleasesStoredOpensWhole(t *testing.T) {
	for _, name := range []string{"layout-1"} {
		t.Run(name, func(t *testing.T) {
			var stored map[string][]string
			w := newWorld(t, func(w *world) {
				w.check(client.IgnoreAlreadyExists(cluster.Client.Create(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: name}})))
				w.home, w.options.Namespaces = name, []string{name}
				w.clock.Store(storedAt)
				for document := range bytes.SplitSeq(must(os.ReadFile(filepath.Join("testdata", name+".yaml"))), []byte("\n---\n")) {
					object := new(unstructured.Unstructured)
					w.check(yaml.Unmarshal(document, object))
					w.restore(object)
					t.Cleanup(func() { w.check(cluster.Client.Delete(context.Background(), object)) })
				}
				stored = map[string][]string{"recorded": w.batch("recorded"), "unrecorded": w.batch("unrecorded"), "revoked": w.batch("revoked")}
			})
			w.keyStays(kidOf(stored["recorded"][0]), 2)
			w.expect(sdjwt.Revoked, stored["revoked"]...)
			for _, credential := range []string{"recorded", "unrecorded"} {
				w.stays(credential, 1, stored[credential][0])
				w.expect(valid, stored[credential]...)
				w.patch(w.credentialRef(credential), "spec: {state: Suspended}")
				w.await(credential, v1alpha1.ReasonSuspended)
				w.expect(sdjwt.Suspended, stored[credential]...)
			}
		})
	}
}
