package integration

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	eventsv1 "k8s.io/api/events/v1"
	"sigs.k8s.io/controller-runtime/pkg/webhook/admission"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// hold has a webhook keep the writes that match waiting, until release is called or the test ends.
func (w *world) hold(matches func(admission.Request) bool, resources ...string) (held *atomic.Int64, release func()) {
	held = new(atomic.Int64)
	released, release := context.WithCancel(w.Context())
	w.webhook(func(r admission.Request) admission.Response {
		if matches(r) {
			held.Add(1)
			<-released.Done()
		}
		return admission.Allowed("")
	}, resources...)
	return held, release
}

// The webhook's own timeout would end the write, and a second one would follow.
func TestAKeyWhoseSecretHangsHoldsUpNoOtherKey(t *testing.T) {
	w := newClusterWorld(t)
	w.addKey("")
	token := w.issue("billing", "")
	tenants := []string{w.tenant, cluster.Namespace(t), cluster.Namespace(t)}
	w.create("IssuerKey", "shared", "grants: [{namespaces: ["+strings.Join(tenants, ", ")+"]}]")
	w.awaitKey("shared", v1alpha1.ReasonKeyActive)
	held, release := w.hold(func(r admission.Request) bool { return r.Name == "shared-signing-key" }, "secrets")
	for _, w.tenant = range tenants {
		for i := range 20 {
			w.create("SDCredential", fmt.Sprint("tenant/c", i), "issuerKeyRef: {name: shared, namespace: $home}, type: t")
		}
	}
	w.until("the write hangs", func() bool { return held.Load() > 0 })
	w.until("no worker waits for it", func() bool { idle, _ := w.running.queues["sdcredential"].Idle(); return idle })

	w.patch(w.credentialRef("billing"), "spec: {state: Revoked}")
	w.expect(sdjwt.Revoked, token)
	if held.Load() > 1 {
		t.Error("the revocation waited for the write's timeout")
	}
	release()
	for _, w.tenant = range tenants {
		w.awaitRevision("tenant/c19", 1)
	}
}

func TestAKeyThatSignsWhileItsRetirementIsStoredStaysPublishedForThatToken(t *testing.T) {
	w := newWorld(t)
	first := w.addKey("").Status.ActiveKeyID
	w.issue("early", "duration: 1h")
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, "1")
	signsAt := w.staged()
	held, release := w.hold(func(r admission.Request) bool { return r.Name == ringSecret }, "secrets")
	w.stepTo(signsAt)
	w.until("the write hangs", func() bool { return held.Load() > 0 })
	w.step(20 * time.Second)
	late := w.issue("late", "duration: 1h")
	release()
	w.activeAfter(first)
	w.settle()
	w.step(time.Hour - time.Second)
	w.settle()
	if w.expect(valid, late); kidOf(late) != first {
		t.Errorf("it is signed by %s", kidOf(late))
	}
	w.keyStays(w.activeAfter(first), 2)
}

func TestAClaimTooLargeForTheStoreFailsOnlyItsCredential(t *testing.T) {
	w, vault := newWorld(t), teststore.StartVault(t)
	w.useStores(teststore.Entry("store", w.home, vault))
	vault.Create(w.remoteName("store", "corp"), sdjwt.EdDSA)
	w.addKey("keyStore: store, grants: [{namespaces: [$tenant]}]")
	w.addSecret("tenant/source", v1alpha1.UseClaims, map[string]string{"photo": strings.Repeat("x", 620_000)})
	w.addCredential("tenant/large", "plain: [photo], claimsFrom: [{claim: photo, secretKeyRef: {name: source, key: photo}}]")
	w.await("tenant/large", v1alpha1.ReasonInvalidSpec, "too long to sign", "ES256")
	w.expect(valid, w.issue("billing", ""))
	if slices.ContainsFunc(w.events(), func(e eventsv1.Event) bool { return e.Reason == v1alpha1.ReasonKeyStoreUnavailable }) {
		t.Error("the key was not ready for a moment")
	}
}

func TestPodsThatAreReplacedAgainAndAgainLeaveRoomForTheirNeighbours(t *testing.T) {
	w := newWorld(t, withPods, func(w *world) { w.options.NamespaceCap = 40 })
	w.addKey("holders: Pods")
	w.offer("job", "")
	w.offer("billing", "")
	for i := range 10 {
		p := w.addPod(fmt.Sprint("job-", i), "billing")
		for range 4 {
			w.fetch("job", p)
		}
		w.delete(p.Pod)
	}
	p := w.addPod("one", "billing")
	w.refused("the culprit", w.try("job", p), 400, "credential_request_denied", "QuotaExceeded")
	w.expect(valid, w.fetch("billing", p))
	w.delete(w.credentialRef("job"))
	w.start()
	w.expect(valid, w.fetch("billing", p))
}

func TestAPolicyWhoseSecretHangsHoldsUpNoOtherNamespace(t *testing.T) {
	w := newWorld(t, func(w *world) { w.options.VerifierURL = "https://verifier.example" })
	held, _ := w.hold(func(admission.Request) bool { return true }, "secrets")
	const spec = "issuers: [{issuerKeyRef: {name: corp}}], audience: a, secretName: guard"
	w.create("PresentationPolicy", "stuck", spec)
	w.until("the write hangs", func() bool { return held.Load() > 0 })
	w.create("PresentationPolicy", "tenant/payments", spec)
	w.until("the tenant has its Secret", func() bool { return w.read(w.secretRef("tenant/guard")) == nil })
	if held.Load() > 1 {
		t.Error("it waited for the write's timeout")
	}
}
