package integration

import (
	"crypto/rand"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/webhook/admission"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestFailingWritesOfASecretBackOffAndUseNothingUp(t *testing.T) {
	for name, judge := range map[string]func(admission.Request) admission.Response{"reset": reset, "refused": refuse} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, func(w *world) { w.options.NamespaceCap = 3 })
			w.addKey("")
			w.issue("first", "")
			lift := w.webhook(judge, "secrets")
			w.api.drain()
			w.addCredential("billing", "")
			w.await("billing", v1alpha1.ReasonWriteFailed, "writing Secret billing")
			w.settle()
			w.step(10 * time.Minute) // the reservation is too old by now, and is extended
			w.settle()
			w.wroteAtMost(25, "")
			lift()
			w.expect(valid, w.awaitRevision("billing", 1), w.issue("third", ""))
		})
	}
}

func TestWritesThatHangInOneNamespaceStopNoOther(t *testing.T) {
	w := newClusterWorld(t)
	w.addKey("grants: [{namespaces: [$tenant]}]")
	w.issue("first", "")
	var hanging atomic.Int64
	release := make(chan struct{})
	w.webhook(func(admission.Request) admission.Response {
		hanging.Add(1)
		<-release
		return admission.Allowed("")
	}, "secrets")
	defer close(release)
	for i := range 60 {
		w.addCredential(fmt.Sprint("c", i), "")
	}
	w.until("writes hang", func() bool { return hanging.Load() >= 16 })
	if w.expect(valid, w.issue("tenant/billing", "")); hanging.Load() > 32 {
		t.Errorf("%d writes went to the webhook first", hanging.Load())
	}
}

func TestWhatOthersAddToASecretIsNoDamage(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	lift := w.webhook(mutate(func(s *corev1.Secret) { s.Data["ca.crt"], s.Annotations["stamp"] = []byte(rand.Text()), rand.Text() }), "secrets")
	token := w.issue("billing", "batchSize: 2")
	w.settle()
	w.stays("billing", 1, token)

	lift()
	w.patch(w.credentialRef("billing"), "spec: {batchSize: 1}")
	w.awaitRevision("billing", 2)
	if data := w.secret("billing").Data; data["ca.crt"] == nil || len(data) != 4 {
		t.Errorf("a renewal left %d entries, with ca.crt %q", len(data), data["ca.crt"])
	}
}

func TestALoopOverASecretIsBrakedAndReported(t *testing.T) {
	for name, change := range map[string]func(*corev1.Secret){
		"an entry is rewritten":   func(s *corev1.Secret) { s.Data["issuer.jwks"] = []byte(rand.Text()) },
		"annotations are dropped": func(s *corev1.Secret) { s.Annotations = nil },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.addKey("")
			lift := w.webhook(mutate(change), "secrets")
			w.addCredential("billing", "")
			w.await("billing", v1alpha1.ReasonContested, "keeps changing Secret billing")
			w.awaitEvent("billing", v1alpha1.ReasonContested)
			w.settle()
			if issued := w.metric("sdjwt_credentials_issued_total"); issued > 6 || w.metric("sdjwt_contested_writes_total") == 0 {
				t.Errorf("%v issuances", issued)
			}
			lift()
			w.step(10 * time.Second)
			w.await("billing", v1alpha1.ReasonIssued)
			w.expect(valid, string(w.secret("billing").Data["credential"]))
		})
	}
}

func TestASyncToolThatRevertsASecretIsBraked(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	old := w.issue("billing", "")
	stop := w.keepRewriting(w.secret("billing"), new(corev1.SecretList))
	w.annotate(w.credentialRef("billing"), v1alpha1.AnnotationRenew, "1")
	w.awaitCondition("billing", v1alpha1.ConditionRenewable, v1alpha1.ReasonContested)
	w.settle()
	stop()
	if issued := w.metric("sdjwt_credentials_issued_total"); issued > 12 {
		t.Errorf("%v issuances", issued)
	}
	w.expect(valid, old)
}

func TestAFightOverASecretsMetadataSignsNothing(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	token := w.issue("billing", "")
	bare := w.secret("billing")
	bare.OwnerReferences = nil
	w.api.drain()
	start, stop := time.Now(), w.keepRewriting(bare, new(corev1.SecretList))
	w.awaitEvent("billing", v1alpha1.ReasonContested)
	w.awaitWrites(2, "secrets")
	stop()
	w.wroteAtMost(22+int(time.Since(start).Seconds()), "secrets")
	w.stays("billing", 1, token)
}

func TestASecretThatLostItsOwnerAndReceiptIsIssuedAnew(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	old := w.issue("billing", "")
	w.patch(w.secretRef("billing"), "metadata: {ownerReferences: null, annotations: null}")
	w.expect(valid, old, w.awaitRevision("billing", 2))
	w.delete(w.credentialRef("billing"))
	w.expect(sdjwt.Revoked, old)
}
