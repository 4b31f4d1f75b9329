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
	methods, paths := r.Header[guardapi.MethodHeader], r.Header[guardapi.PathHeader]
	if len(methods) != 1 || len(paths) != 1 {
		writeFailure(w, http.StatusBadRequest, "the headers "+guardapi.MethodHeader+" and "+guardapi.PathHeader+" must each be given once")
		return
	}
	p := h.policyIn(w, r)
	if p == nil {
		return
	}
	h.judgeBearer(w, r, guardOrigin(r), p, &policy.Call{Method: methods[0], Target: paths[0]}, func(headers []policy.Header, claims sdjwt.Claims) {
		answer := guardapi.Answer{Allow: true, Headers: byName(headers)}
		if claims != nil && r.Header[guardapi.ClaimsHeader] != nil {
			var err error
			if answer.Claims, err = jsonvalue.Marshal(claims); err != nil {
				writeFailure(w, http.StatusInternalServerError, "the claims cannot be written as JSON")
				return
			}
		}
		writeJSON(w, http.StatusOK, answer)
	})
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
		writeJSON(w, http.StatusOK, guardapi.Answer{Headers: byName(p.BlankHeaders)})
	}
}

func byName(headers []policy.Header) map[string]string {
	values := make(map[string]string, len(headers))
	for _, header := range headers {
		values[header.Name] = header.Value
	}
	return values
}
