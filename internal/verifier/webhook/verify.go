package webhook

import (
	"errors"
	"net/http"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
)

func (h *Handler) verify(w http.ResponseWriter, r *http.Request, body []byte) {
	request, err := readVerifyRequest(r.Header.Get("Content-Type"), body)
	if err == nil && r.URL.RawQuery != "" { // a nonce there must not go unchecked
		err = errors.New("this route takes no query; send a nonce in the JSON body")
	}
	if err != nil {
		writeFailure(w, http.StatusBadRequest, err.Error())
		return
	}
	p := h.policyIn(w, r)
	if p == nil {
		return
	}
	if outcome := h.decide(r.Context(), p, request, originOf(r, verdict.Verify)); outcome.Pass != nil {
		writePass(w, outcome.Pass, body[:0])
	} else {
		writeRefusal(w, http.StatusUnprocessableEntity, outcome.Refusal)
	}
}

func writePass(w http.ResponseWriter, pass *policy.Pass, buffer []byte) {
	out, err := jsonvalue.Append(append(buffer, `{"valid":true,"claims":`...), pass.Claims)
	if err != nil {
		writeFailure(w, http.StatusInternalServerError, "the claims cannot be written as JSON")
		return
	}
	out = append(append(out, `,"issuer":`...), pass.Issuer.JSON...)
	write(w, http.StatusOK, "application/json", append(out, '}'))
}

// readVerifyRequest is strict about the nonce and the request: a caller that meant to
// give one must never get a pass without it.
func readVerifyRequest(contentType string, body []byte) (request policy.Request, _ error) {
	if isTokenType(contentType) {
		return policy.Request{Presentation: string(body)}, nil
	}
	members, err := jsonvalue.ParseObject(body)
	if err != nil {
		return request, errors.New(`the body must be JSON like {"presentation": "..."}, or a bare token with the Content-Type application/sd-jwt: ` + err.Error())
	}
	for name, value := range members {
		switch name {
		case "presentation":
			request.Presentation = presentationIn(value)
		case "nonce":
			if request.Nonce, _ = value.(string); request.Nonce == "" {
				return request, errors.New("nonce must be a string that is not empty; leave it out to let the holder choose")
			}
		case "request":
			if request.Call = callIn(value); request.Call == nil {
				return request, errors.New(`request must be like {"method": "GET", "path": "/orders"}, with the path as the client sent it`)
			}
		default:
			return request, errors.New("the body may have only the members presentation, nonce and request")
		}
	}
	if request.Presentation == "" {
		return request, errors.New("presentation must be the token, as a string or in its JSON form")
	}
	return request, nil
}

func callIn(value any) *policy.Call {
	members, _ := value.(map[string]any)
	method, _ := members["method"].(string)
	path, _ := members["path"].(string)
	if len(members) != 2 || method == "" || path == "" {
		return nil
	}
	return &policy.Call{Method: method, Target: path}
}

func presentationIn(value any) string {
	if object, ok := value.(map[string]any); ok {
		text, _ := jsonvalue.Marshal(object) // it was read from JSON
		return string(text)
	}
	text, _ := value.(string)
	return text
}

// isTokenType knows the media types of SD-JWTs, and of the JWTs that envelop them.
func isTokenType(contentType string) bool {
	mediaType, _, _ := strings.Cut(contentType, ";")
	subtype, ok := strings.CutPrefix(strings.ToLower(strings.TrimSpace(mediaType)), "application/")
	subtype = strings.TrimSuffix(subtype, "+json")
	return ok && (subtype == "jwt" || subtype == "sd-jwt" || strings.HasSuffix(subtype, "+sd-jwt"))
}
