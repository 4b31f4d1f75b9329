package webhook

import (
	"net/http"

	authenticationv1 "k8s.io/api/authentication/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/json"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A reviewedToken is a TokenReview that does not echo the token.
type reviewedToken struct {
	metav1.TypeMeta `json:",inline"`
	Status          struct {
		Authenticated bool                       `json:"authenticated"`
		User          *authenticationv1.UserInfo `json:"user,omitempty"`
		Audiences     []string                   `json:"audiences,omitempty"`
		Error         string                     `json:"error,omitempty"`
	} `json:"status"`
}

// tokenReview also speaks v1beta1, which has the same shape and is the API server's
// default.
func (h *Handler) tokenReview(w http.ResponseWriter, r *http.Request, body []byte) {
	var review authenticationv1.TokenReview
	if json.Unmarshal(body, &review) != nil || review.Kind != "TokenReview" ||
		review.APIVersion != "authentication.k8s.io/v1" && review.APIVersion != "authentication.k8s.io/v1beta1" {
		writeFailure(w, http.StatusBadRequest, "the body must be a TokenReview of authentication.k8s.io/v1 or v1beta1")
		return
	}
	p := h.policyIn(w, r)
	if p == nil {
		return
	}
	answer := reviewedToken{TypeMeta: review.TypeMeta}
	request := policy.Request{Presentation: review.Spec.Token, Audiences: review.Spec.Audiences, WantUser: true}
	outcome := h.decide(r.Context(), p, request, originOf(r, verdict.TokenReview))
	switch pass, refusal := outcome.Pass, outcome.Refusal; {
	case pass != nil:
		answer.Status.Authenticated = true
		answer.Status.User = &authenticationv1.UserInfo{Username: pass.User.Name, Groups: pass.User.Groups}
		if pass.Audience != "" && len(request.Audiences) > 0 {
			answer.Status.Audiences = []string{pass.Audience}
		}
	case refusal.Reason == sdjwt.Unavailable: // the API server would cache a refusal
		writeRefusal(w, http.StatusServiceUnavailable, refusal)
		return
	default:
		answer.Status.Error = refusal.Error()
	}
	writeJSON(w, http.StatusOK, answer)
}
