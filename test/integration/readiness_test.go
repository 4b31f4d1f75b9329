package integration

import (
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/webhook/admission"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestAControllerThatMayNotListAKindIsNotReady(t *testing.T) {
	t.Run("in the cluster", func(t *testing.T) {
		notReadyUntilItMayList(newClusterWorld(t, withAllButCredentials), "yet to list every SDCredential")
	})
	t.Run("in its namespaces", func(t *testing.T) { notReadyUntilItMayList(newWorld(t, withAllButCredentials), "none of --namespaces") })
}

// withAllButCredentials gives the controller a probe, and a user that may not see SDCredentials.
func withAllButCredentials(w *world) {
	w.user, w.probeAddress = w.home, testserver.FreeAddress(w.T)
	w.restore(&rbacv1.ClusterRole{ObjectMeta: metav1.ObjectMeta{Name: w.user}, Rules: []rbacv1.PolicyRule{
		{APIGroups: []string{""}, Resources: []string{"*"}, Verbs: []string{"*"}},
		{APIGroups: []string{"sdjwt.dev"}, Resources: []string{"issuerkeys", "statuslists", "presentationpolicies"}, Verbs: []string{"*"}},
	}})
	w.bindClusterRole(w.user)
}

func notReadyUntilItMayList(w *world, cause string) {
	defer w.bindClusterRole("cluster-admin") // a manager that has yet to list does not stop
	w.until("the log has the cause", func() bool {
		return strings.HasPrefix(w.get("http://"+w.probeAddress+"/readyz"), "[-]cache failed") && strings.Contains(w.logs.String(), cause)
	})
	w.bindClusterRole("cluster-admin")
	w.until("it is ready", func() bool { return w.get("http://"+w.probeAddress+"/readyz") == "ok" })
}

func TestALostRightToCheckPodsIsTheControllersFault(t *testing.T) {
	for resource, verb := range map[string]string{"pods": "get", "tokenreviews.authentication.k8s.io": "create"} {
		t.Run(resource, func(t *testing.T) {
			w := newWorld(t, withPods, func(w *world) { w.user = w.home })
			all := []string{"*"}
			role := &rbacv1.ClusterRole{ObjectMeta: metav1.ObjectMeta{Name: w.user}, Rules: []rbacv1.PolicyRule{
				{APIGroups: all, Verbs: all, Resources: []string{"secrets", "configmaps", "events"}},
				{APIGroups: []string{"sdjwt.dev"}, Verbs: all, Resources: all},
				{APIGroups: all, Verbs: all, Resources: []string{"pods", "tokenreviews"}},
			}}
			w.check(cluster.Client.Create(w.Context(), role))
			w.bindClusterRole(w.user)
			allow := func(resources ...string) {
				role.Rules[2].Resources = resources
				w.check(cluster.Client.Update(w.Context(), role))
			}
			name, _, _ := strings.Cut(resource, ".")
			takeAway := func() {
				allow(slices.DeleteFunc([]string{"pods", "tokenreviews"}, func(other string) bool { return other == name })...)
				w.awaitDenied(w.home, verb, resource)
			}
			w.start()
			w.addKey("holders: Pods")
			w.offer("billing", "")
			p := w.addPod("one", "billing")
			w.fetch("billing", p)

			takeAway()
			w.refused("without the right", w.try("billing", p), 503, "temporarily_unavailable", "the controller may not")
			w.await("billing", v1alpha1.ReasonNoEndpoint, "may not "+verb+" "+name)
			if w.metric("sdjwt_credential_renewal_failures_total") == 0 {
				t.Error("no alert would fire")
			}
			allow("pods", "tokenreviews")
			w.awaitServed("billing", p)
			w.step(time.Minute)
			w.await("billing", v1alpha1.ReasonIssued)

			takeAway() // and no pod asks
			w.step(5 * time.Minute)
			w.await("billing", v1alpha1.ReasonNoEndpoint, "may not "+verb+" "+name)
		})
	}
}

func TestARightThatIsLostInOneNamespaceCostsAnotherNoReview(t *testing.T) {
	w := newWorld(t, withPods, withRoles, func(w *world) { w.bindClusterRole("system:auth-delegator") })
	w.addKey("holders: Pods")
	w.offer("billing", "")
	p := w.addPod("tenant/one", "billing")
	w.delete(w.rightsIn(w.tenant))
	w.awaitDenied(w.tenant, "get", "pods")
	w.settle()
	w.api.drain()
	w.refused("without the right", w.login(p.token), 503, "temporarily_unavailable", "may not read pods")
	w.settle()
	w.wroteAtMost(1, "POST ") // the TokenReview
}

func TestAPodOfAnUnwatchedNamespaceRaisesNoAlert(t *testing.T) {
	w := newWorld(t, withPods, func(w *world) {
		w.user, w.options.Namespaces = w.home, []string{w.home}
		w.restore(w.rightsIn(w.home))
		w.bindClusterRole("system:auth-delegator")
	})
	w.addKey("holders: Pods")
	w.offer("billing", "")
	w.refused("a stranger", w.try("billing", w.addPod("tenant/one", "billing")), 400, "invalid_client", "namespace "+w.tenant)
}

// The pod gives up, as it does after 15 seconds, before the write has ended.
func TestAListWriteThatOutlastsAPodsRequestServesItsNext(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	p := w.addPod("one", "billing")
	var writes atomic.Int64
	_, releaseFirst := w.hold(func(admission.Request) bool { return writes.Load() == 0 && writes.Add(1) == 1 }, "statuslists")
	w.hold(func(r admission.Request) bool { return r.Operation == "UPDATE" }, "statuslists")
	w.refused("while the write hangs", w.try("billing", p), 503, "temporarily_unavailable", "status list")
	w.await("billing", v1alpha1.ReasonWriteFailed, "status list")
	releaseFirst()
	w.expect(valid, w.fetch("billing", p))
	w.await("billing", v1alpha1.ReasonIssued)
}

func TestPodsFetchAnewWhenTheirListsWentWhileTheControllerWasDown(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	p, revision := w.addPod("one", "billing"), w.awaitRevised("")
	old := w.fetch("billing", p)
	w.stop()
	w.delete(&w.lists()[0])
	w.expect(sdjwt.StatusUnknown, old)
	w.start()
	revision = w.awaitRevised(revision)
	w.expect(valid, w.fetch("billing", p))
	w.start()
	if w.settle(); w.awaitRevised("") != revision {
		t.Error("the revision has changed again")
	}
}

func TestACredentialThatNoPodCouldGetIsNotReadyBeforeOneAsks(t *testing.T) {
	w, vault := newWorld(t, withPods), teststore.StartVault(t)
	w.useStores(teststore.Entry("store", w.home, vault))
	vault.Create(w.remoteName("store", "corp"), sdjwt.EdDSA)
	w.addKey("holders: Pods, keyStore: store")
	w.addSecret("source", v1alpha1.UseClaims, map[string]string{"photo": strings.Repeat("x", 620_000)})
	w.addCredential("large", forPods+"plain: [photo], claimsFrom: [{claim: photo, secretKeyRef: {name: source, key: photo}}]")
	w.await("large", v1alpha1.ReasonInvalidSpec, "too long to sign")
}
