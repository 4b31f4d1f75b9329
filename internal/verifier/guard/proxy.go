package guard

import (
	"net/http"
	"net/http/httputil"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
)

// Proxy returns a handler that passes the calls that it admits on to a service.
func (g *Guard) Proxy(upstream *relay.Upstream) http.Handler {
	guarded := g.Wrap(relay.New(relay.Options{
		Name: "sdjwt guard", Upstream: upstream.URL, Transport: upstream, Log: g.options.Log,
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.Host = r.In.Host
			r.SetXForwarded()
			setMapped(r.Out.Header, answerIn(r.In.Context()).Headers) // a policy may map those too
		},
	}))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Such a target would go to the service unjudged, or open a tunnel to it.
		if r.Method == http.MethodConnect || !strings.HasPrefix(r.URL.Path, "/") {
			http.Error(w, "sdjwt guard: the request's target must be a path", http.StatusBadRequest)
			return
		}
		guarded.ServeHTTP(w, r)
	})
}
