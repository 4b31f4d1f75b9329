package guard

import (
	"errors"
	"net/http"
	"net/http/httputil"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
)

// Proxy returns a handler that passes the calls that it admits on to a service.
func (g *Guard) Proxy(upstream *relay.Upstream) http.Handler {
	guarded := g.check(relay.New(relay.Options{
		Name: "sdjwt guard", Upstream: upstream.URL, Transport: upstream, Log: g.options.Log, KeepHost: true,
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetXForwarded()
			setMapped(r.Out.Header, admissionIn(r.In.Context()).Headers) // a policy may map those too
		},
		ModifyResponse: func(response *http.Response) {
			if delete(response.Header, guardapi.MarkHeader); relay.IsUnauthorized(response) && admissionIn(response.Request.Context()).presentation != "" {
				response.Header.Set(guardapi.MarkHeader, guardapi.PassedOn)
			}
		},
		Unanswered: func(w http.ResponseWriter, r *http.Request, err error) {
			if _, unseen := errors.AsType[*relay.Unseen](err); !unseen {
				markPassedOn(w.Header(), r)
				return
			}
			relay.CallOf(r).Verdict = string(guardapi.Undelivered)
			guardapi.MarkNotPassedOn(w.Header(), guardapi.Undelivered, admissionIn(r.Context()).presentation)
			w.Header().Set("Connection", "close") // the service may be ending, and a new connection can reach another pod
		},
	}))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Such a target would go to the service unjudged, or open a tunnel to it.
		if r.Method == http.MethodConnect || !strings.HasPrefix(r.URL.Path, "/") {
			relay.CallOf(r).Verdict = relay.Refused
			http.Error(w, "sdjwt guard: the request's target must be a path", http.StatusBadRequest)
			return
		}
		guarded.ServeHTTP(w, r)
	})
}
