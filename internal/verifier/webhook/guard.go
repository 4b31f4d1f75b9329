package webhook

import (
	"net/http"
	"net/netip"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// guard judges one call for a guard, as package guardapi describes.
func (h *Handler) guard(w http.ResponseWriter, r *http.Request) {
	call := guardsCall(w, r)
	if call == nil {
		return
	}
	if p := h.policyIn(w, r); p != nil {
		request := policy.Request{Presentation: guardapi.Presentation(r.Header), Call: call, CallID: r.Header.Get(guardapi.CallHeader)}
		h.judgeCall(w, r, guardOrigin(r), p, request, allowGuard(w, r))
	}
}

// guardsCall answers 400, and returns nil, unless a guard has described its call.
func guardsCall(w http.ResponseWriter, r *http.Request) *policy.Call {
	methods, paths := r.Header[guardapi.MethodHeader], r.Header[guardapi.PathHeader]
	if len(methods) != 1 || len(paths) != 1 {
		writeFailure(w, http.StatusBadRequest, "the headers "+guardapi.MethodHeader+" and "+guardapi.PathHeader+" must each be given once")
		return nil
	}
	return &policy.Call{Method: methods[0], Target: paths[0]}
}

func allowGuard(w http.ResponseWriter, r *http.Request) func([]policy.Header, sdjwt.Claims) {
	return func(headers []policy.Header, claims sdjwt.Claims) {
		answer := guardapi.Answer{Allow: true, Audited: claims == nil, Headers: policy.ByName(headers)}
		if claims != nil && r.Header[guardapi.ClaimsHeader] != nil {
			var err error
			if answer.Claims, err = jsonvalue.Marshal(claims); err != nil {
				writeFailure(w, http.StatusInternalServerError, "the claims cannot be written as JSON")
				return
			}
		}
		writeJSON(w, http.StatusOK, answer)
	}
}

// guardOrigin takes a guard's word for its caller. Anyone can pose as a guard, so the
// log also shows who said so.
func guardOrigin(r *http.Request) verdict.Origin {
	peer, _ := netip.ParseAddr(r.Header.Get(guardapi.PeerHeader)) // older guards do not say
	return verdict.Origin{Door: verdict.Guard, Peer: peer.WithZone(""), Via: verdict.AddrOf(r.RemoteAddr)}
}

// guardHeaders names the headers that a guard must keep from its service on open paths.
func (h *Handler) guardHeaders(w http.ResponseWriter, r *http.Request) {
	if p := h.policyIn(w, r); p != nil {
		w.Header().Set("Cache-Control", "no-store")
		writeJSON(w, http.StatusOK, guardapi.Answer{Headers: policy.ByName(p.BlankHeaders)})
	}
}
