package guard

import (
	"net/http"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
)

// needsTLS reports whether a call came in plain HTTP to a guard that has a certificate.
func (g *Guard) needsTLS(r *http.Request) bool {
	return r.TLS == nil && g.options.HasCertificate != nil && g.options.HasCertificate()
}

// withoutPresentation returns such a call as it is to be judged. The policy then refuses it,
// or under Audit lets it through and counts it among those that Enforce would refuse.
func (g *Guard) withoutPresentation(r *http.Request) *http.Request {
	bare := r.WithContext(r.Context())
	bare.Header = r.Header.Clone()
	if r.Header[guardapi.PresentationHeader] == nil && !g.mayKeepAuthorization(r.Header) {
		delete(bare.Header, "Authorization")
	}
	bare.Header[guardapi.PresentationHeader] = []string{""} // so that none is looked for in Authorization
	return bare
}
