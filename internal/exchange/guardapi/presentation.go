package guardapi

import (
	"crypto/tls"
	"encoding/base64"
	"errors"
	"net/http"
	"strings"
)

// PresentationHeader carries a presentation with no scheme, and leaves Authorization to the
// service. This is the spelling that net/http gives SDJWT-Presentation.
const PresentationHeader = "Sdjwt-Presentation"

// Presentation returns a call's presentation, or "" unless there is exactly one. It looks in
// Authorization only if there is no [PresentationHeader].
func Presentation(header http.Header) string {
	if values, ok := header[PresentationHeader]; ok {
		if len(values) != 1 {
			return ""
		}
		return values[0]
	}
	if values := header["Authorization"]; len(values) == 1 {
		if scheme, token, _ := strings.Cut(values[0], " "); strings.EqualFold(scheme, "Bearer") {
			return token
		}
	}
	return ""
}

// ConnectionPrefix starts the nonce of a proof that is good on one TLS connection.
const ConnectionPrefix = "tls:"

// exporterLabel is not that of RFC 9266, which allows one use for each connection.
const exporterLabel = "EXPERIMENTAL-sdjwt-connection"

// ErrNoTLS13 reports a connection that no proof can be bound to.
var ErrNoTLS13 = errors.New("a proof can be bound only to a connection with TLS 1.3")

// ConnectionNonce returns the nonce that both ends of a connection derive, and nobody else.
// The state is nil for plain HTTP.
func ConnectionNonce(state *tls.ConnectionState) (string, error) {
	if state == nil || !state.HandshakeComplete || state.Version < tls.VersionTLS13 {
		return "", ErrNoTLS13
	}
	material, err := state.ExportKeyingMaterial(exporterLabel, nil, 32)
	if err != nil {
		return "", err
	}
	return ConnectionPrefix + base64.RawURLEncoding.EncodeToString(material), nil
}
