package endpoints

import (
	"context"
	"net/http"
	"testing"
	"time"

	registrationv1 "k8s.io/api/admissionregistration/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func newPod(namespace, name, presentation string) *corev1.Pod {
	return &corev1.Pod{
		TypeMeta:   metav1.TypeMeta{APIVersion: "v1", Kind: "Pod"},
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name, Annotations: map[string]string{v1alpha1.AnnotationPresentation: presentation}},
		Spec:       corev1.PodSpec{Containers: []corev1.Container{{Name: "app", Image: "app:1"}}},
	}
}

// register sends the pods of this world's namespaces that opted in to the verifier.
func (s *server) register() {
	configuration := &registrationv1.ValidatingWebhookConfiguration{
		ObjectMeta: metav1.ObjectMeta{Name: s.namespace},
		Webhooks: []registrationv1.ValidatingWebhook{{
			Name: "pods.sdjwt.dev", AdmissionReviewVersions: []string{"v1"}, SideEffects: new(registrationv1.SideEffectClassNone), TimeoutSeconds: new(int32(30)),
			ClientConfig:      registrationv1.WebhookClientConfig{URL: new(s.url + "/v1/admit"), CABundle: s.authority.PEM()},
			NamespaceSelector: &metav1.LabelSelector{MatchLabels: map[string]string{v1alpha1.LabelAdmission: "enabled", "test": s.namespace}},
			Rules: []registrationv1.RuleWithOperations{{
				Operations: []registrationv1.OperationType{registrationv1.Create, registrationv1.Update},
				Rule:       registrationv1.Rule{APIGroups: []string{""}, APIVersions: []string{"v1"}, Resources: []string{"pods", "pods/ephemeralcontainers"}},
			}},
		}},
	}
	s.create(configuration)
	s.Cleanup(func() { must(s, s.cluster.Client.Delete(context.Background(), configuration)) })
}

func TestTheAPIServerAdmitsAndRefusesPods(t *testing.T) {
	w := newWorld(t, shared)
	w.policy("releases", func(s *spec) { s.Rule = "object.spec.containers.all(c, c.image in claims.images)" })
	namespace := w.optIn("shop", w.namespace+"/releases").Name
	s := w.serve()
	s.register()
	_, kubectl := w.kubeconfig(envtest.User{Name: "admin", Groups: []string{"system:masters"}})
	create := func(pod *corev1.Pod) func(reason string, args ...string) error {
		return kubectl.Input(toJSON(pod)).With("create", "-f", "-").Refused
	}
	testcluster.Eventually(t, func() error {
		return create(newPod(namespace, "bare", ""))("needs a presentation in the pod's annotation sdjwt.dev/presentation", "--dry-run=server")
	})

	credential := w.corp.Issue(sdjwt.Claims{"images": []any{"app:1", "app:2"}})
	presentation := credential.Present(testissuer.WithNonce("admit:"+namespace+"/default")) + "\n"
	w.clock.Advance(30 * time.Minute)
	pod := newPod(namespace, "one", presentation)
	pod.Finalizers = []string{"example.com/hold"}
	kubectl.Input(toJSON(pod)).Run(t, "create", "-f", "-", "--dry-run=server")
	w.create(pod)
	w.create(newPod(namespace, "two", presentation))
	must(t, s.verify("releases", presentation).verdict(sdjwt.KeyBindingInvalid))

	withInit, withAccount := newPod(namespace, "init", presentation), newPod(namespace, "account", presentation)
	withInit.Spec.InitContainers = []corev1.Container{{Name: "init", Image: "other"}}
	withAccount.Spec.ServiceAccountName = "admin"
	must(t, create(withInit)("RuleFailed: with init and ephemeral containers"))
	must(t, create(withAccount)(`KeyBindingInvalid: the key binding's nonce is not "admit:`+namespace+`/admin"`))

	inside := kubectl.With("--namespace", namespace)
	must(t, inside.Refused("RuleFailed", "set", "image", "pod/one", "app=other"))
	must(t, inside.Refused("RuleFailed", "debug", "one", "--image=other"))
	must(t, inside.Refused("Malformed", "annotate", "pod/one", v1alpha1.AnnotationPresentation+"-"))
	inside.Run(t, "set", "image", "pod/one", "app=app:2")
	inside.Run(t, "debug", "one", "--image=app:1")

	w.clock.Advance(time.Hour)
	must(t, create(newPod(namespace, "late", presentation))("Expired"))
	must(t, inside.Refused("Expired", "set", "image", "pod/one", "app=app:1"))
	inside.Run(t, "label", "pod/one", "a=b")
	inside.Run(t, "delete", "pod/one", "--wait=false")
	inside.Run(t, "patch", "pod/one", "--type=merge", "-p", `{"metadata": {"finalizers": null}}`)
	must(t, inside.Refused("NotFound", "get", "pod/one"))

	for name, annotation := range map[string]string{"none": "", "short": "releases", "unknown": w.namespace + "/unknown"} {
		stray := newPod(w.optIn(name, annotation).Name, "pod", presentation)
		testcluster.Eventually(t, func() error { return create(stray)("PolicyInvalid: the namespace", "--dry-run=server") })
	}

	must(t, s.admit(w.namespace, "").is(http.StatusOK, `"allowed":true`))
	must(t, s.admit("absent", "").is(http.StatusOK, `"message":"Unavailable`))
	must(t, s.stop())
	w.create(newPod(w.namespace, "exempt", ""))
	must(t, create(newPod(namespace, "unjudged", presentation))("failed calling webhook"))
}
