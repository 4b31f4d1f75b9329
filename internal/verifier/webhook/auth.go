package webhook

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// auth is forward auth. It takes any method and any longer path, because Envoy sends
// the client's method, and adds the client's path after the policy's name.
func (h *Handler) auth(w http.ResponseWriter, r *http.Request, path string) {
	// An ingress that exposes only /v1/status would take /v1/auth/a/b/../../../status for that.
	if strings.Contains(path+"/", "/../") || strings.HasPrefix(path, "../") {
		writeFailure(w, http.StatusBadRequest, "the path has a segment ..; have the proxy normalize it")
		return
	}
	var name bundle.Name
	name.Namespace, path, _ = strings.Cut(path, "/")
	name.Name, _, _ = strings.Cut(path, "/")
	p := h.policyNamed(w, name)
	if p == nil {
		return
	}
	request := policy.Request{Presentation: guardapi.Presentation(r.Header), Call: forwardedCall(r, p)}
	h.judgeCall(w, r, originOf(r, verdict.Auth), p, request, func(headers []policy.Header, _ sdjwt.Claims) {
		for _, header := range headers {
			w.Header()[header.Name] = []string{header.Value}
		}
		w.WriteHeader(http.StatusOK)
	})
}

// forwardedCall finds the client's request where the policy says that its proxy puts
// it, and nowhere else: a client can write whichever source the proxy does not.
func forwardedCall(r *http.Request, p *policy.Policy) *policy.Call {
	switch v1alpha1.RequestSource(p.RequestFrom) {
	case v1alpha1.RequestFromForwardedHeaders:
		const method, uri = "X-Forwarded-Method", "X-Forwarded-Uri"
		if r.Header[method] != nil || r.Header[uri] != nil {
			return &policy.Call{Method: soleWord(r.Header, method), Target: soleWord(r.Header, uri)}
		}
	case v1alpha1.RequestFromPath:
		// EscapedPath alone would encode an odd path anew, and turn its %2F into a slash.
		sent := cmp.Or(r.URL.RawPath, r.URL.EscapedPath())
		switch target, ok := strings.CutPrefix(sent, authPrefix+p.Name.String()); {
		case !ok: // the policy's name was encoded, so where the client's path starts is in doubt
			return &policy.Call{Method: r.Method}
		case target != "":
			return &policy.Call{Method: r.Method, Target: target}
		}
	}
	return nil
}

// soleWord returns a header's value, or "" if it was sent twice. A proxy may have
// joined the two with a comma and a space.
func soleWord(header http.Header, name string) string {
	if values := header[name]; len(values) == 1 && !strings.ContainsAny(values[0], " \t") {
		return values[0]
	}
	return ""
}

// judgeCall judges a presentation that came in a header. It calls allow if the call may go on,
// with no claims if that is only because of Audit, and else writes the refusal.
func (h *Handler) judgeCall(w http.ResponseWriter, r *http.Request, origin verdict.Origin, p *policy.Policy, request policy.Request, allow func([]policy.Header, sdjwt.Claims)) {
	request.WantHeaders = true
	h.withRoomFor(w, r, p, request.Presentation, func() {
		switch outcome := h.decide(r.Context(), p, request, origin); {
		case outcome.Pass != nil:
			allow(outcome.Pass.Headers, outcome.Pass.Claims)
		case outcome.Audited:
			allow(p.BlankHeaders, nil)
		default:
			challenge(w, outcome.Refusal, request.Presentation != "")
		}
	})
}

// withRoomFor takes a presentation that came in a header through the gate.
func (h *Handler) withRoomFor(w http.ResponseWriter, r *http.Request, p *policy.Policy, presentation string, judge func()) {
	t := &ticket{gate: h.gate, namespace: p.Name.Namespace}
	defer t.leave()
	if !t.hold(len(presentation)) || !t.enter(r.Context()) {
		h.shed(w)
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	judge()
}

func challenge(w http.ResponseWriter, refusal *sdjwt.Error, presented bool) {
	status, value := guardapi.Challenge(refusal.Reason, presented)
	w.Header().Set("WWW-Authenticate", value)
	writeRefusal(w, status, refusal)
}
