package webhook

import (
	"net/http"
	"reflect"

	admissionv1 "k8s.io/api/admission/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
)

// validate refuses a PresentationPolicy that does not compile. It lets an update pass that
// leaves the spec alone, so that one which was stored all the same can be labelled or deleted.
func (h *Handler) validate(w http.ResponseWriter, r *http.Request, body []byte) {
	review, ok := readReview[*v1alpha1.PresentationPolicy](w, body)
	if !ok {
		return
	}
	request := &review.Request
	response := &admissionv1.AdmissionResponse{UID: request.UID, Allowed: true}
	isPolicy := request.Kind.Group == v1alpha1.GroupVersion.Group && request.Kind.Kind == "PresentationPolicy" && request.Object != nil
	if isPolicy && (request.OldObject == nil || !reflect.DeepEqual(request.Object.Spec, request.OldObject.Spec)) {
		// A small policy can take megabytes to compile, so one is compiled at a time.
		if !awaitTurn(r.Context(), h.gate.compiling, 1) {
			h.shed(w)
			return
		}
		defer h.gate.compiling.Release(1)
		if err := policy.Check(objects.Policy(request.Object)); err != nil {
			response.Allowed = false
			response.Result = &metav1.Status{Status: metav1.StatusFailure, Code: http.StatusBadRequest, Reason: metav1.StatusReasonBadRequest, Message: err.Error()}
		}
	}
	writeJSON(w, http.StatusOK, admissionv1.AdmissionReview{TypeMeta: review.TypeMeta, Response: response})
}
