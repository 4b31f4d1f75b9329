package webhook

import (
	"net/http"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var errDeleted = verdict.RefusalOf(sdjwt.PolicyInvalid.Errorf("the policy has been deleted"))

// fallback judges what a guard's bundle cannot decide. It takes the guard's word for the
// connection, so it is only for those who hold the policy's token.
func (h *Handler) fallback(w http.ResponseWriter, r *http.Request) {
	request := policy.Request{Presentation: r.Header.Get(guardapi.PresentationHeader), Call: guardsCall(w, r)}
	if request.Call == nil {
		return
	}
	name, isRunning := policyNameIn(r), r.Header[guardapi.RunningHeader] != nil
	if _, _, ok := h.bundleFor(w, r, name); !ok {
		return
	}
	if isRunning && h.Policies.Get(name) == nil && !h.Cluster.Unreadable(name.Namespace) {
		challenge(w, errDeleted, true)
		return
	}
	switch p := h.policyNamed(w, name); {
	case p == nil:
	case !holdsToken(r, p.Source()):
		writeWrongToken(w)
	case isRunning:
		h.withRoomFor(w, r, p, request.Presentation, func() { h.recheck(w, r, p, request) })
	default:
		request.Connection = &policy.Connection{Nonce: r.Header.Get(guardapi.NonceHeader)}
		h.judgeCall(w, r, guardOrigin(r), p, request, allowGuard(w, r))
	}
}

// recheck records nothing, since the call has had its verdict. The guard logs it if it ends the call.
func (h *Handler) recheck(w http.ResponseWriter, r *http.Request, p *policy.Policy, request policy.Request) {
	if !h.gate.places.Take(p.Name.Namespace, 1) {
		h.shed(w)
		return
	}
	defer h.gate.places.Release(p.Name.Namespace, 1)
	if err := p.Recheck(r.Context(), request); err != nil {
		challenge(w, verdict.RefusalOf(err), true)
		return
	}
	writeJSON(w, http.StatusOK, guardapi.Answer{Headers: policy.ByName(p.BlankHeaders)})
}
