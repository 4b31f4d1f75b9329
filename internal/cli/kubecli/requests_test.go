package kubecli_test

import (
	"strings"
	"testing"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/podtest"
)

func TestEachRequestSetsANewValueAndLeavesTheSpec(t *testing.T) {
	w := newWorld(t)
	for _, c := range []struct {
		command, annotation string
		object              client.Object
	}{
		{"renew billing", v1alpha1.AnnotationRenew, w.credential(v1alpha1.StateActive)},
		{"rotate corp", v1alpha1.AnnotationRotate, w.key(v1alpha1.IssuerKeySpec{})},
	} {
		seen, owner := map[string]bool{"": true}, c.object.GetAnnotations()["owner"]
		for range 2 {
			w.expect(c.command, 0, "Asked for")
			w.reload(c.object)
			annotations := c.object.GetAnnotations()
			if seen[annotations[c.annotation]] || annotations["owner"] != owner || c.object.GetGeneration() != 1 {
				t.Errorf("%s: annotations %v, generation %d", c.command, annotations, c.object.GetGeneration())
			}
			seen[annotations[c.annotation]] = true
		}
	}
}

func TestARequestThatWouldDoNothingIsRefused(t *testing.T) {
	w := newWorld(t)
	credential := w.credential(v1alpha1.StateSuspended)
	key := w.key(v1alpha1.IssuerKeySpec{Import: &v1alpha1.KeyImport{SecretName: "ca"}})
	w.expect("renew billing", 1, "is Suspended", "can be set back to Active")
	w.expect("rotate corp", 1, "put a new key in the Secret ca")
	w.reload(credential)
	w.reload(key)
	if credential.Annotations[v1alpha1.AnnotationRenew] != "" || key.Annotations[v1alpha1.AnnotationRotate] != "" {
		t.Errorf("annotated: %v, %v", credential.Annotations, key.Annotations)
	}
}

func TestRevokeNeedsAYes(t *testing.T) {
	for _, c := range []struct {
		name, flags, answer string
		code                int
		want                v1alpha1.State
	}{
		{"no input", "", "", 1, v1alpha1.StateActive},
		{"enter alone", "", "\n", 1, v1alpha1.StateActive},
		{"no", "", "no\nyes\n", 1, v1alpha1.StateActive},
		{"yes", "", "Yes\r\n", 0, v1alpha1.StateRevoked},
		{"the flag", "--yes", "", 0, v1alpha1.StateRevoked},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newWorld(t)
			credential := w.credential(v1alpha1.StateActive)
			w.stdin = strings.NewReader(c.answer)
			w.expect("revoke billing "+c.flags, c.code, "is final")
			if w.reload(credential); credential.Spec.State != c.want {
				t.Errorf("the state is %s, want %s", credential.Spec.State, c.want)
			}
		})
	}
}

func TestRevokeEarlierSaysWhatFollowsAndLeavesTheSpec(t *testing.T) {
	w := newWorld(t)
	c := w.credential(v1alpha1.StateActive)
	w.stdin = strings.NewReader("n\n")
	w.expect("revoke billing --earlier", 1, "each pod's mount", "Open streams end", "nothing was revoked")
	if w.reload(c); c.Annotations[v1alpha1.AnnotationRevokeEarlier] != "" {
		t.Fatal("it was annotated without a yes")
	}
	c.Spec.Holder.Binding, c.Spec.ServiceAccountName = v1alpha1.BindingPod, "billing"
	c.Spec.Services = []v1alpha1.Service{{URL: "https://a.b.svc", Port: 9001, Disclose: []string{"team", "sub"}}}
	w.must(cluster.Client.Update(t.Context(), c))
	w.must(podtest.CreateAccount(t.Context(), cluster.Client, c.Namespace, "billing"))
	pod, err := podtest.Create(t.Context(), cluster.Client, c.Namespace, "billing-0", "billing")
	w.must(err)
	w.must(cluster.Client.Delete(t.Context(), pod, client.GracePeriodSeconds(1e9))) // past the tests' clock
	w.expect("revoke billing --earlier --yes", 0, "wait until it is gone", "the pod billing-0 is still terminating", "Asked for")
	if w.reload(c); c.Annotations[v1alpha1.AnnotationRevokeEarlier] == "" || c.Spec.State != v1alpha1.StateActive {
		t.Errorf("annotations %v, state %s", c.Annotations, c.Spec.State)
	}
	w.expect("status billing", 0, "https://a.b.svc through port 9001, showing team, sub")
}

func TestRevokeSaysWhenVerifiersWillNotNotice(t *testing.T) {
	w := newWorld(t)
	w.credential(v1alpha1.StateSuspended)
	w.key(v1alpha1.IssuerKeySpec{StatusList: v1alpha1.StatusListOptions{Enabled: new(false)}})
	w.expect("revoke billing --yes", 0, "keeps no status list")
	w.expect("revoke billing", 0, "already revoked")
}

func TestRevokeAndStatusTellOfAnEarlierTokenWithNoStatusEntry(t *testing.T) {
	w := newWorld(t)
	w.key(v1alpha1.IssuerKeySpec{})
	c := w.issued(time.Hour)
	c.Status.UnlistedUntil = in(30 * time.Minute)
	w.saveStatus(c)
	for _, command := range []string{"status billing", "revoke billing --yes", "revoke billing"} {
		w.expect(command, 0, "no status entry", "passes until 2030-01-02 12:30:00 UTC", v1alpha1.AnnotationRevokeKeys)
	}
}

// A readerFunc does something while the command waits for its answer.
type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestRevokeSparesAnObjectThatTookTheNameWhileItAsked(t *testing.T) {
	w := newWorld(t)
	credential := w.credential(v1alpha1.StateActive)
	w.stdin = readerFunc(func(p []byte) (int, error) {
		w.must(cluster.Client.Delete(t.Context(), credential))
		credential = w.credential(v1alpha1.StateActive)
		return copy(p, "y\n"), nil
	})
	w.expect("revoke billing", 1, "uid")
	if w.reload(credential); credential.Spec.State != v1alpha1.StateActive {
		t.Errorf("the new object is %s", credential.Spec.State)
	}
}
