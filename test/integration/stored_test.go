package integration

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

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

// load has a world start from a file in testdata. Each holds what the operator stored under
// one version of the layouts, in a namespace of the file's name, with keys that are for
// these tests alone. A new layout adds a file, and no file ever changes.
func (w *world) load(name string) {
	w.check(client.IgnoreAlreadyExists(cluster.Client.Create(w.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: name}})))
	w.home, w.options.Namespaces = name, []string{name}
	w.clock.Store(storedAt)
	for document := range bytes.SplitSeq(must(os.ReadFile(filepath.Join("testdata", name+".yaml"))), []byte("\n---\n")) {
		object := new(unstructured.Unstructured)
		w.check(yaml.Unmarshal(document, object))
		w.restore(object)
		w.Cleanup(func() { w.check(cluster.Client.Delete(context.Background(), object)) })
	}
}

// storedWorld returns the tokens of the named credentials too, as they were stored.
func storedWorld(t *testing.T, name string, credentials ...string) (*world, map[string][]string) {
	stored := map[string][]string{}
	return newWorld(t, func(w *world) {
		w.load(name)
		for _, credential := range credentials {
			stored[credential] = w.batch(credential)
		}
	}), stored
}

func TestTheFirstLayoutsOpenWhole(t *testing.T) {
	w, stored := storedWorld(t, "layout-1", "recorded", "unrecorded", "revoked")
	w.keyStays(kidOf(stored["recorded"][0]), 2)
	w.expect(sdjwt.Revoked, stored["revoked"]...)
	for _, credential := range []string{"recorded", "unrecorded"} {
		w.stays(credential, 1, stored[credential][0])
		w.expect(valid, stored[credential]...)
		w.patch(w.credentialRef(credential), "spec: {state: Suspended}")
		w.await(credential, v1alpha1.ReasonSuspended)
		w.expect(sdjwt.Suspended, stored[credential]...)
	}
}

// The file was saved ten minutes into a grace period.
func TestRecordsOfVersion2OpenWhole(t *testing.T) {
	w, stored := storedWorld(t, "records-2", "unlisted", "ungranted", "paused")
	w.create("PresentationPolicy", "corp", "issuers: [{issuerKeyRef: {name: corp}}], keyBinding: {required: false}")
	t.Cleanup(func() {
		w.check(cluster.Client.Delete(context.Background(), &v1alpha1.PresentationPolicy{ObjectMeta: w.meta("corp")}))
	})
	w.stays("unlisted", 2, stored["unlisted"][0])
	if until := w.await("unlisted", v1alpha1.ReasonIssued).Status.UnlistedUntil; until == nil || until.Unix() != storedAt+50*60 {
		t.Errorf("unlistedUntil is %v", until)
	}
	w.await("ungranted", v1alpha1.ReasonNotGranted)
	w.expect(sdjwt.Suspended, stored["ungranted"][0], stored["paused"][0])
	w.step(5 * time.Minute)
	w.expect(sdjwt.Revoked, stored["ungranted"]...)
	w.patch(w.credentialRef("paused"), "spec: {state: Active}")
	w.expect(valid, stored["unlisted"][0], stored["paused"][0])
}
