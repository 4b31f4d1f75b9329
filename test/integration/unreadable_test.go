package integration

import (
	"strings"
	"testing"
	"time"

	authorizationv1 "k8s.io/api/authorization/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// rightsIn returns the binding that gives the controller's user all rights in a namespace.
func (w *world) rightsIn(namespace string) *rbacv1.RoleBinding {
	return &rbacv1.RoleBinding{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: "controller"},
		RoleRef:    rbacv1.RoleRef{Kind: "ClusterRole", Name: "cluster-admin"}, Subjects: []rbacv1.Subject{{Kind: "User", Name: w.user}},
	}
}

func (w *world) bindClusterRole(role string) {
	w.check(cluster.Client.Create(w.Context(), &rbacv1.ClusterRoleBinding{
		ObjectMeta: metav1.ObjectMeta{GenerateName: w.user + "-"}, RoleRef: rbacv1.RoleRef{Kind: "ClusterRole", Name: role},
		Subjects: []rbacv1.Subject{{Kind: "User", Name: w.user}},
	}))
}

// awaitDenied waits for the API server to notice that the controller's user has lost a right.
func (w *world) awaitDenied(namespace, verb, resource string) {
	w.Helper()
	resource, group, _ := strings.Cut(resource, ".")
	w.until("the right is gone", func() bool {
		review := &authorizationv1.SubjectAccessReview{Spec: authorizationv1.SubjectAccessReviewSpec{
			User: w.user, ResourceAttributes: &authorizationv1.ResourceAttributes{Namespace: namespace, Verb: verb, Group: group, Resource: resource},
		}}
		w.check(cluster.Client.Create(w.Context(), review))
		return !review.Status.Allowed
	})
}

func withRoles(w *world) {
	w.user = w.home
	w.restore(w.rightsIn(w.home), w.rightsIn(w.tenant))
}

func TestTenantsHearThatTheirKeysNamespaceCannotBeRead(t *testing.T) {
	w := newWorld(t, withRoles)
	w.addKey("grants: [{namespaces: [$tenant]}]")
	w.issue("tenant/renewed", "duration: 1h")
	token := w.issue("tenant/revoked", "")
	w.delete(w.rightsIn(w.home))
	w.awaitDenied(w.home, "list", "secrets")
	w.api.dropWatches()
	w.until("the controller has noticed", func() bool { return w.metric("sdjwt_namespace_readable") == 1 })

	w.await("tenant/renewed", v1alpha1.ReasonIssuerNotReady, "cannot be read")
	w.step(50 * time.Minute)
	w.patch(w.credentialRef("tenant/revoked"), "spec: {state: Revoked}")
	w.await("tenant/revoked", v1alpha1.ReasonWriteFailed, "reading the status list")
	w.start()
	w.await("tenant/revoked", v1alpha1.ReasonIssuerNotReady, "its tokens still pass")
	w.expect(valid, token)

	w.restore(w.rightsIn(w.home))
	w.await("tenant/revoked", v1alpha1.ReasonRevoked)
	w.expect(sdjwt.Revoked, token)
	w.awaitRevision("tenant/renewed", 2)
}

func TestTenantsHearThatTheirKeysNamespaceIsBackWithoutTheKey(t *testing.T) {
	w := newWorld(t, withRoles)
	w.addKey("grants: [{namespaces: [$tenant]}]")
	w.issue("tenant/billing", "")
	w.stop()
	w.delete(w.rightsIn(w.home), w.keyRef("corp"), &w.lists()[0])
	w.patch(w.credentialRef("tenant/billing"), "spec: {state: Revoked}")
	w.awaitDenied(w.home, "list", "secrets")
	w.start()
	w.await("tenant/billing", v1alpha1.ReasonIssuerNotReady, "its tokens still pass")
	w.restore(w.rightsIn(w.home))
	w.await("tenant/billing", v1alpha1.ReasonRevoked)
}

func TestAnInstallThatCannotSeeTheListDoesNotSayRevoked(t *testing.T) {
	w := newWorld(t)
	w.addKey("grants: [{namespaces: [$tenant]}]")
	token := w.issue("tenant/billing", "")
	w.options.Namespaces = []string{w.tenant}
	w.start()
	w.patch(w.credentialRef("tenant/billing"), "spec: {state: Revoked}")
	w.await("tenant/billing", v1alpha1.ReasonIssuerNotReady, "its tokens still pass")
	w.patch(w.credentialRef("tenant/billing"), "metadata: {finalizers: [example.com/keep]}")
	w.delete(w.credentialRef("tenant/billing"))
	w.await("tenant/billing", v1alpha1.ReasonIssuerNotReady, "being deleted, but its tokens still pass")
	w.expect(valid, token)
}

func TestPodsGetNothingUnderAKeyThatCannotBeRead(t *testing.T) {
	w := newWorld(t, withPods, withRoles)
	w.bindClusterRole("system:auth-delegator")
	w.addKey("holders: Pods, grants: [{namespaces: [$tenant]}]")
	w.addCredential("tenant/billing", forPods)
	w.until("it has its Secret", func() bool { return w.read(w.secretRef("tenant/billing")) == nil })
	w.trust(w.secret("tenant/billing").Data["ca.crt"])
	p := w.addPod("tenant/one", "billing")
	w.awaitServed("tenant/billing", p)

	w.delete(w.rightsIn(w.home))
	w.awaitDenied(w.home, "list", "secrets")
	w.api.dropWatches()
	w.await("tenant/billing", v1alpha1.ReasonIssuerNotReady, "cannot be read")
	w.refused("without the key's grants", w.try("tenant/billing", p), 503, "temporarily_unavailable", "cannot be read")
	w.restore(w.rightsIn(w.home))
	w.awaitServed("tenant/billing", p)
}

// Receipts alone have some of that list's records, and an unreadable namespace may hold more.
// This test runs alone, since another starts from the same file.
func TestAListOfTheFirstLayoutStaysOpenWhileANamespaceCannotBeRead(t *testing.T) {
	w := startWorld(t, func(w *world) {
		w.load("layout-1")
		w.patch(w.keyRef("corp"), "spec: {rotation: {publishAhead: 1d}}")
		w.user, w.options.Namespaces = w.tenant, []string{w.home, w.tenant}
		rights := w.rightsIn(w.home)
		rights.Name = w.user
		w.restore(rights)
	})
	w.awaitKey("corp", v1alpha1.ReasonKeyActive)
	w.await("unrecorded", v1alpha1.ReasonIssued)
	w.settle()
	w.step(ledger.RestoreGrace) // the objects have new UIDs
	if w.settle(); w.lists()[0].Spec.Closed {
		t.Fatal("the list is closed")
	}
	w.restore(w.rightsIn(w.tenant))
	w.start()
	w.until("the list is closed", func() bool { return w.lists()[0].Spec.Closed })
}
