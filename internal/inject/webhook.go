package inject

import (
	"context"
	"fmt"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	admissionv1 "k8s.io/api/admission/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/webhook/admission"
	"sigs.k8s.io/json"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

// Route is where the API server posts its reviews.
const Route = "/v1/inject"

// NewWebhook returns the mutating webhook for pods. It needs no access to the cluster.
func NewWebhook(s Settings, metrics prometheus.Registerer) (http.Handler, error) {
	pods := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "sdjwt_injections_total", Help: "Pods that asked for sidecars, by result: injected or refused.",
	}, []string{"result"})
	injected, refused := pods.WithLabelValues("injected"), pods.WithLabelValues("refused")
	return &admission.Webhook{Handler: admission.HandlerFunc(func(_ context.Context, request admission.Request) admission.Response {
		result, err := s.review(request)
		if err != nil {
			refused.Inc()
			return admission.Denied(err.Error())
		}
		injected.Inc()
		return admission.Patched("", result.Patch...).WithWarnings(result.Warnings...)
	})}, metrics.Register(pods)
}

func (s Settings) review(request admission.Request) (Result, error) {
	pod, err := Decode(request.Object.Raw)
	if err != nil {
		return Result{}, err
	}
	if request.Operation == admissionv1.Create {
		return s.Inject(pod)
	}
	before, err := Decode(request.OldObject.Raw)
	if err != nil {
		return Result{}, err
	}
	// A pod's containers are fixed, so a new label would promise a sidecar that is not there.
	for _, label := range []string{v1alpha1.LabelGuard, v1alpha1.LabelCredential} {
		old, had := before.Labels[label]
		if value, has := pod.Labels[label]; has && (!had || value != old) {
			return Result{}, fmt.Errorf("a pod gets its sidecars when it is made; put the label %s on its workload's template, or make the pod anew", label)
		}
	}
	return Result{}, nil
}

// Decode reads a pod or a pod template from JSON, as the API server does.
func Decode(data []byte) (*corev1.PodTemplateSpec, error) {
	var pod corev1.PodTemplateSpec
	if err := json.UnmarshalCaseSensitivePreserveInts(data, &pod); err != nil {
		return nil, fmt.Errorf("the pod cannot be read: %w", err)
	}
	return &pod, nil
}
