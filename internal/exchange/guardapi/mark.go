package guardapi

import (
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// MarkHeader is where a guard tells the caller's proxy what it did with a call. Both take it
// out of the answers that they pass on.
const MarkHeader = "Sdjwt-Guard"

// PassedOn marks a 401 that is the service's own. It tells the proxy that a guard has taken its proof.
const PassedOn = "PassedOn"

// Undelivered stands in a mark for the reason, where the guard could not reach its service.
const Undelivered sdjwt.Reason = "Undelivered"

// MarkNotPassedOn says in an answer that the call with this presentation did not reach the
// service. The mark names the try by the presentation's hash. A service never sees that, so it
// can neither make a mark nor use one that it got for a call of its own.
func MarkNotPassedOn(answer http.Header, reason sdjwt.Reason, presentation string) {
	if presentation != "" {
		answer[MarkHeader] = []string{string(reason) + " " + nameOfTry(presentation)}
	}
}

// NotPassedOn returns why a guard did not pass on the call with this presentation, if it says so.
func NotPassedOn(answer http.Header, presentation string) (sdjwt.Reason, bool) {
	text, try, _ := strings.Cut(answer.Get(MarkHeader), " ")
	reason := sdjwt.Reason(text)
	// Only known reasons, since they become a metric's label.
	if try == "" || try != nameOfTry(presentation) || reason != Undelivered && !slices.Contains(sdjwt.Reasons(), reason) {
		return "", false
	}
	return reason, true
}

func nameOfTry(presentation string) string {
	sum := sha256.Sum256([]byte(presentation))
	return base64.RawURLEncoding.EncodeToString(sum[:16])
}
