package webhook

import (
	"encoding/json"
	"net/http"
	"strconv"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A failure is the body of every answer but a pass. Only a verdict has a reason.
type failure struct {
	Valid   bool         `json:"valid"`
	Reason  sdjwt.Reason `json:"reason,omitempty"`
	Message string       `json:"message"`
}

// writeRefusal answers with status, or with 503 if there is no decision.
func writeRefusal(w http.ResponseWriter, status int, refusal *sdjwt.Error) {
	if refusal.Reason == sdjwt.Unavailable {
		status = http.StatusServiceUnavailable
		w.Header().Set("Retry-After", "1")
	}
	writeJSON(w, status, failure{Reason: refusal.Reason, Message: refusal.Message})
}

func writeFailure(w http.ResponseWriter, status int, message string) {
	writeJSON(w, status, failure{Message: message})
}

func writeNoPolicy(w http.ResponseWriter) {
	writeFailure(w, http.StatusNotFound, "there is no PresentationPolicy of this namespace and name")
}

func writeJSON(w http.ResponseWriter, status int, value any) {
	body, err := json.Marshal(value)
	if err != nil {
		http.Error(w, "the answer cannot be written as JSON", http.StatusInternalServerError)
		return
	}
	write(w, status, "application/json", body)
}

func write(w http.ResponseWriter, status int, mediaType string, body []byte) {
	header := w.Header()
	header["Content-Type"] = []string{mediaType}
	header["Content-Length"] = []string{strconv.Itoa(len(body))}
	header["X-Content-Type-Options"] = []string{"nosniff"}
	w.WriteHeader(status)
	_, _ = w.Write(body) // the client has gone
}
