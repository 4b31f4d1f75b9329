package webhook

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"reflect"
	"strings"

	admissionv1 "k8s.io/api/admission/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/json"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

type admissionReview[T any] struct {
	metav1.TypeMeta `json:",inline"`
	Request         admissionRequest[T] `json:"request"`
}

type admissionRequest[T any] struct {
	UID       types.UID               `json:"uid"`
	Kind      metav1.GroupVersionKind `json:"kind"`
	Namespace string                  `json:"namespace"`
	Operation admissionv1.Operation   `json:"operation"`
	Object    T                       `json:"object"`
	OldObject T                       `json:"oldObject"`
}

// A plainPod is JSON, so that a rule and the comparison of two specs see fields that are
// newer than this program.
type plainPod = map[string]any

// maxAdmissionObjects bounds the memory of a review, where each object that is not empty
// takes some 350 bytes. Two versions of the largest pod that etcd stores have about half as many.
const maxAdmissionObjects = 250_000

// readReview answers a body that it cannot read.
func readReview[T any](w http.ResponseWriter, body []byte) (review admissionReview[T], ok bool) {
	if bytes.Count(body, []byte(`{`))-bytes.Count(body, []byte(`{}`)) > maxAdmissionObjects {
		writeFailure(w, http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is past the limit of %d JSON objects", maxAdmissionObjects))
		return review, false
	}
	if json.Unmarshal(body, &review) != nil || review.Kind != "AdmissionReview" || review.APIVersion != "admission.k8s.io/v1" || review.Request.UID == "" {
		writeFailure(w, http.StatusBadRequest, "the body must be an AdmissionReview of admission.k8s.io/v1, with a request")
		return review, false
	}
	return review, true
}

// admit uses nothing up, so a dry run is judged like any other.
func (h *Handler) admit(w http.ResponseWriter, r *http.Request, body []byte) {
	review, ok := readReview[plainPod](w, body)
	if !ok {
		return
	}
	response := &admissionv1.AdmissionResponse{UID: review.Request.UID, Allowed: true}
	switch refusal, audited := h.judgePod(r.Context(), &review.Request, originOf(r, verdict.Admit)); {
	case audited:
		response.Warnings = []string{"the policy's mode is Audit; enforced, it would refuse this pod: " + refusal.Error()}
	case refusal != nil:
		response.Allowed = false
		response.Result = &metav1.Status{Status: metav1.StatusFailure, Code: http.StatusForbidden, Reason: metav1.StatusReasonForbidden, Message: refusal.Error()}
		if refusal.Reason == sdjwt.Unavailable {
			response.Result.Code, response.Result.Reason = http.StatusServiceUnavailable, metav1.StatusReasonServiceUnavailable
		}
	}
	writeJSON(w, http.StatusOK, admissionv1.AdmissionReview{TypeMeta: review.TypeMeta, Response: response})
}

// judgePod returns nil for a pod that passes. An audited refusal lets the pod in too.
func (h *Handler) judgePod(ctx context.Context, request *admissionRequest[plainPod], origin verdict.Origin) (_ *sdjwt.Error, audited bool) {
	if request.Operation == admissionv1.Delete {
		return nil, false
	}
	if request.Kind.Group != "" || request.Kind.Kind != "Pod" {
		return h.refuseUnjudged(origin, sdjwt.PolicyInvalid.Errorf("this webhook judges only pods; fix the rules of its ValidatingWebhookConfiguration")), false
	}
	presentation := presentationOf(request.Object)
	if request.Operation == admissionv1.Update && request.OldObject != nil && presentation == presentationOf(request.OldObject) &&
		reflect.DeepEqual(request.Object["spec"], request.OldObject["spec"]) {
		return nil, false
	}
	p, err := h.policyFor(ctx, request.Namespace)
	if err != nil {
		return h.refuseUnjudged(origin, err), false
	}
	if p == nil {
		return nil, false
	}
	pod := &policy.Pod{Namespace: request.Namespace, Object: request.Object}
	outcome := h.decide(ctx, p, policy.Request{Presentation: presentation, Pod: pod}, origin)
	switch refusal := outcome.Refusal; {
	case refusal == nil:
		return nil, false
	case presentation == "" && refusal.Reason == sdjwt.Malformed:
		err = sdjwt.Malformed.Errorf("the policy %s needs a presentation in the pod's annotation %s", p.Name, v1alpha1.AnnotationPresentation)
	default:
		err = refusal.Reason.Errorf("%s (policy %s)", refusal.Message, p.Name)
	}
	return verdict.RefusalOf(err), outcome.Audited
}

// policyFor returns the policy for a namespace's pods, or nil if it has not opted in.
func (h *Handler) policyFor(ctx context.Context, namespace string) (*policy.Policy, error) {
	annotation, optedIn, err := h.PolicyOf(ctx, namespace)
	if err != nil || !optedIn {
		return nil, err
	}
	var name bundle.Name
	name.Namespace, name.Name, _ = strings.Cut(strings.TrimSpace(annotation), "/")
	if err := h.Cluster.CheckReadable(name.Namespace); err != nil {
		return nil, err
	}
	if p := h.Policies.Get(name); p != nil {
		return p, nil
	}
	return nil, sdjwt.PolicyInvalid.Errorf("the namespace %s opted in to admission, and its annotation %s is %.320q; set it to the <namespace>/<name> of a PresentationPolicy that exists",
		namespace, v1alpha1.AnnotationPolicy, annotation)
}

// refuseUnjudged records a refusal that no policy made.
func (h *Handler) refuseUnjudged(origin verdict.Origin, err error) *sdjwt.Error {
	refusal := verdict.RefusalOf(err)
	h.Verdicts.Record(verdict.Verdict{Origin: origin, Refusal: refusal})
	return refusal
}

func presentationOf(pod map[string]any) string {
	presentation, _, _ := unstructured.NestedString(pod, "metadata", "annotations", v1alpha1.AnnotationPresentation)
	return presentation
}
