package guard

import (
	"context"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
)

// withheld never reach the service. The first two may hold the presentation. With the others,
// some frameworks would serve another method or path than the one that was judged.
var withheld = []string{
	"Authorization", guardapi.PresentationHeader,
	"X-Http-Method", "X-Http-Method-Override", "X-Method-Override", "X-Original-Url", "X-Rewrite-Url",
}

// unmappable are what a probe needs of the headers that no policy may map.
var unmappable = []string{"Content-Encoding", "Content-Length", "Content-Type", "Te"}

// admit returns a copy of the request as the service may see it.
func (g *Guard) admit(ctx context.Context, r *http.Request, answer admission) *http.Request {
	keep := func(name string) bool { return isClients(name, answer.Headers) }
	admitted := r.WithContext(context.WithValue(ctx, admissionKey{}, answer))
	admitted.Header = make(http.Header, len(r.Header)+len(answer.Headers))
	for name, values := range r.Header {
		if keep(name) {
			admitted.Header[name] = values
		}
	}
	// A token that has passed was a presentation, whatever it looks like.
	own, presentedBeside := r.Header["Authorization"], r.Header[guardapi.PresentationHeader] != nil
	if own != nil && (presentedBeside || g.mayKeepAuthorization(r.Header) && answer.Claims == nil) {
		admitted.Header["Authorization"] = own
	}
	// A proxy further on would drop the headers that Connection names.
	if options, ok := admitted.Header["Connection"]; ok {
		kept := slices.DeleteFunc(strings.Split(strings.Join(options, ","), ","), func(name string) bool { return !keep(strings.TrimSpace(name)) })
		admitted.Header["Connection"] = []string{strings.Join(kept, ",")}
	}
	// Any other upgrade, such as to h2c, could carry further requests past the guard.
	if !relay.IsWebSocket(r) {
		delete(admitted.Header, "Upgrade")
	}
	if r.Trailer != nil {
		relay.CopyTrailers(admitted, r, keep)
	}
	setMapped(admitted.Header, answer.Headers)
	return admitted
}

// mayKeepAuthorization reports whether a call has only an Authorization, which could be the
// caller's own. An SD-JWT never is: one that was not used up would be good for the service to replay.
func (g *Guard) mayKeepAuthorization(header http.Header) bool {
	own := header["Authorization"]
	return g.options.KeepAuthorization && own != nil && header[guardapi.PresentationHeader] == nil && !slices.ContainsFunc(own, holdsSDJWT)
}

// holdsSDJWT knows one in an envelope too, which is a JWT with one of three claims.
func holdsSDJWT(authorization string) bool {
	if envelope, err := jose.ParseJWT(authorization[strings.LastIndexByte(authorization, ' ')+1:]); err == nil {
		return envelope.Payload["_sd_jwt"] != nil || envelope.Payload["_js_sd_jwt"] != nil || envelope.Payload["vp"] != nil
	}
	return startsSDJWT.MatchString(authorization)
}

// startsSDJWT matches a JWT that a tilde follows.
var startsSDJWT = regexp.MustCompile(`\bey[\w-]+\.[\w-]+\.[\w-]*~`)

// isClients reports whether a client may send the service a header of this name. While
// the mapped headers are not known, which nil stands for, almost any could be one.
func isClients(name string, mapped map[string]string) bool {
	if mapped == nil {
		return slices.Contains(unmappable, name)
	}
	for other := range mapped {
		if spelledAlike(name, other) {
			return false
		}
	}
	return !slices.ContainsFunc(withheld, func(other string) bool { return spelledAlike(name, other) })
}

// setMapped leaves out a header that has no claim to carry.
func setMapped(header http.Header, mapped map[string]string) {
	for name, value := range mapped {
		if value == "" {
			delete(header, name)
		} else {
			header[name] = []string{value}
		}
	}
}

// spelledAlike reports whether a service might take two names for one. CGI and its heirs
// turn X-Team, X_Team and x.team into the same variable.
func spelledAlike(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if fold(a[i]) != fold(b[i]) {
			return false
		}
	}
	return true
}

func fold(c byte) byte {
	switch {
	case 'A' <= c && c <= 'Z':
		return c - 'A' + 'a'
	case 'a' <= c && c <= 'z', '0' <= c && c <= '9':
		return c
	}
	return '-'
}
