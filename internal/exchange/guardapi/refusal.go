package guardapi

import (
	"fmt"
	"net/http"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Challenge returns the status and the WWW-Authenticate of a refusal, as RFC 6750 has them. It gives
// no error code where no token is at fault.
func Challenge(reason sdjwt.Reason, presented bool) (status int, challenge string) {
	withCode := func(code string) string {
		return fmt.Sprintf("Bearer error=%q, error_description=%q", code, string(reason))
	}
	switch {
	case reason == sdjwt.ClaimMissing || reason == sdjwt.RuleFailed || reason == sdjwt.PolicyInvalid:
		return http.StatusForbidden, withCode("insufficient_scope")
	case reason == sdjwt.Unavailable:
		return http.StatusServiceUnavailable, "Bearer"
	case !presented:
		return http.StatusUnauthorized, "Bearer"
	}
	return http.StatusUnauthorized, withCode("invalid_token")
}
