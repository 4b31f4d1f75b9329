package integration

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"

	admissionv1 "k8s.io/api/admissionregistration/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/webhook/admission"
)

// webhook puts a real mutating webhook on the writes of some resources at home. It is in
// force when this returns, and until lift is called.
func (w *world) webhook(judge func(admission.Request) admission.Response, resources ...string) (lift func()) {
	w.Helper()
	var probed, lifted atomic.Bool
	server := httptest.NewTLSServer(&admission.Webhook{RecoverPanic: new(false), Handler: admission.HandlerFunc(func(_ context.Context, r admission.Request) admission.Response {
		if probed.Store(true); lifted.Load() || r.Resource.Resource == "configmaps" {
			return admission.Allowed("")
		}
		return judge(r)
	})})
	w.Cleanup(server.Close)
	configuration := &admissionv1.MutatingWebhookConfiguration{
		ObjectMeta: metav1.ObjectMeta{Name: strings.ToLower(rand.Text())},
		Webhooks: []admissionv1.MutatingWebhook{{
			Name: "neighbour.example.com", AdmissionReviewVersions: []string{"v1"}, SideEffects: new(admissionv1.SideEffectClassNone),
			TimeoutSeconds: new(int32(30)),
			ClientConfig: admissionv1.WebhookClientConfig{
				URL: &server.URL, CABundle: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}),
			},
			NamespaceSelector: &metav1.LabelSelector{MatchLabels: map[string]string{corev1.LabelMetadataName: w.home}},
			Rules: []admissionv1.RuleWithOperations{{
				Operations: []admissionv1.OperationType{admissionv1.Create, admissionv1.Update},
				Rule:       admissionv1.Rule{APIGroups: []string{"*"}, APIVersions: []string{"*"}, Resources: append(resources, "configmaps")},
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

// reset ends a webhook's connection without an answer.
func reset(admission.Request) admission.Response { panic(http.ErrAbortHandler) }

// refuse has another text each time.
func refuse(admission.Request) admission.Response { return admission.Denied("request " + rand.Text()) }

// mutate changes each credential's Secret.
func mutate(change func(*corev1.Secret)) func(admission.Request) admission.Response {
	return func(r admission.Request) admission.Response {
		var secret corev1.Secret
		if json.Unmarshal(r.Object.Raw, &secret) != nil || secret.Data["credential"] == nil {
			return admission.Allowed("")
		}
		change(&secret)
		return admission.PatchResponseFromRaw(r.Object.Raw, must(json.Marshal(secret)))
	}
}

// secondController starts another controller on the same namespaces and clock.
func (w *world) secondController(install string) *world {
	other := &world{T: w.T, home: w.home, tenant: w.tenant, options: w.options, stop: func() {}}
	other.options.Install = install
	other.start()
	w.Cleanup(func() { other.stop() })
	return other
}

// keepRewriting is a sync tool: at each change of an object of saved's kind and name, it
// puts saved back. It goes on until stop is called.
func (w *world) keepRewriting(saved client.Object, kind client.ObjectList) (stop func()) {
	return w.background(func(ctx context.Context) error {
		watcher, err := cluster.Client.Watch(ctx, kind, client.InNamespace(saved.GetNamespace()), client.MatchingFields{"metadata.name": saved.GetName()})
		if err != nil {
			return err
		}
		for event := range watcher.ResultChan() {
			if current, ok := event.Object.(client.Object); ok {
				object := saved.DeepCopyObject().(client.Object)
				object.SetResourceVersion(current.GetResourceVersion())
				object.SetManagedFields(nil)
				_ = cluster.Client.Update(ctx, object) // after a conflict comes another event
			}
		}
		return nil
	})
}

// wroteAtMost checks the controller's writes that contain text, since the last drain.
func (w *world) wroteAtMost(limit int, text string) {
	w.Helper()
	writes := slices.DeleteFunc(w.api.drain(), func(write string) bool { return !strings.Contains(write, text) })
	if len(writes) > limit {
		w.Errorf("%d writes of %q, want %d at most; the last were %q", len(writes), text, limit, writes[len(writes)-min(limit+1, 6):])
	}
}
