package integration

import (
	"context"
	"crypto/rand"
	"encoding/pem"
	"net/http/httptest"
	"strings"
	"sync/atomic"

	admissionv1 "k8s.io/api/admissionregistration/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/webhook/admission"
)

// admitKeyObjects puts a mutating webhook on the writes of the key corp, if resource is
// "issuerkeys", or of its Secret. It is in force when this returns, and until lift is called.
func (w *world) admitKeyObjects(resource string, judge func(admission.Request) admission.Response) (lift func()) {
	w.Helper()
	var probed, lifted atomic.Bool
	server := httptest.NewTLSServer(&admission.Webhook{Handler: admission.HandlerFunc(func(_ context.Context, r admission.Request) admission.Response {
		probed.Store(true)
		if lifted.Load() || r.Resource.Resource != resource || r.Name != "corp" && r.Name != ringSecret {
			return admission.Allowed("")
		}
		return judge(r)
	})})
	w.Cleanup(server.Close)
	configuration := &admissionv1.MutatingWebhookConfiguration{
		ObjectMeta: metav1.ObjectMeta{Name: strings.ToLower(rand.Text())},
		Webhooks: []admissionv1.MutatingWebhook{{
			Name: "keys.example.com", AdmissionReviewVersions: []string{"v1"}, SideEffects: new(admissionv1.SideEffectClassNone),
			ClientConfig: admissionv1.WebhookClientConfig{
				URL: &server.URL, CABundle: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}),
			},
			NamespaceSelector: &metav1.LabelSelector{MatchLabels: map[string]string{corev1.LabelMetadataName: w.home}},
			Rules: []admissionv1.RuleWithOperations{{
				Operations: []admissionv1.OperationType{admissionv1.Create, admissionv1.Update},
				Rule:       admissionv1.Rule{APIGroups: []string{"*"}, APIVersions: []string{"*"}, Resources: []string{resource, "configmaps"}},
			}},
		}},
	}
	w.check(cluster.Client.Create(w.Context(), configuration))
	w.Cleanup(func() { w.check(cluster.Client.Delete(context.Background(), configuration)) })
	w.until("the API server calls the webhook", func() bool {
		w.check(cluster.Client.Create(w.Context(), &corev1.ConfigMap{ObjectMeta: w.meta("probe")}, client.DryRunAll))
		return probed.Load()
	})
	return func() { lifted.Store(true) }
}
