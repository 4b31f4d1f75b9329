package webhook

import (
	"fmt"
	"net/http"
	"strings"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// auth is forward auth. Envoy sends the client's method, and adds its path after the
// policy's name; both are ignored.
func (h *Handler) auth(w http.ResponseWriter, r *http.Request, path string) {
	// An ingress that exposes only /v1/status would take /v1/auth/a/b/../../../status for that.
	if strings.Contains(path+"/", "/../") || strings.HasPrefix(path, "../") {
		writeFailure(w, http.StatusBadRequest, "the path has a segment ..; have the proxy normalize it")
		return
	}
	var name types.NamespacedName
	name.Namespace, path, _ = strings.Cut(path, "/")
	name.Name, _, _ = strings.Cut(path, "/")
	token := bearerToken(r.Header)

	t := &ticket{gate: h.gate}
	defer t.leave()
	if !t.hold(len(token)) || !t.enter(r.Context()) {
		h.shed(w)
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	switch pass, refusal := h.decide(r.Context(), authDoor, name, policy.Request{Presentation: token, WantHeaders: true}); {
	case pass != nil:
		for _, header := range pass.Headers {
			w.Header()[header.Name] = []string{header.Value}
		}
		w.WriteHeader(http.StatusOK)
	case refusal == nil:
		writeNoPolicy(w)
	case refusal.Reason == sdjwt.ClaimMissing || refusal.Reason == sdjwt.RuleFailed || refusal.Reason == sdjwt.PolicyInvalid:
		challenge(w, http.StatusForbidden, "insufficient_scope", refusal)
	case token == "" || refusal.Reason == sdjwt.Unavailable:
		challenge(w, http.StatusUnauthorized, "", refusal)
	default:
		challenge(w, http.StatusUnauthorized, "invalid_token", refusal)
	}
}

// challenge refuses as RFC 6750 says, with no code where no token is at fault.
func challenge(w http.ResponseWriter, status int, code string, refusal *sdjwt.Error) {
	value := "Bearer"
	if code != "" {
		value += fmt.Sprintf(" error=%q, error_description=%q", code, string(refusal.Reason))
	}
	w.Header().Set("WWW-Authenticate", value)
	writeRefusal(w, status, refusal)
}

// bearerToken returns "" unless there is exactly one.
func bearerToken(header http.Header) string {
	if values := header["Authorization"]; len(values) == 1 {
		if scheme, token, _ := strings.Cut(values[0], " "); strings.EqualFold(scheme, "Bearer") {
			return token
		}
	}
	return ""
}
