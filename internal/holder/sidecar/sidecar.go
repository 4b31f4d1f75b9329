// Package sidecar is a reverse proxy that presents a credential, for the programs beside it.
// A [Proxy] leads to one service, and [Services] runs one for each that the credential lists.
package sidecar

import (
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/origin"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
)

// AnyOrigin stands for all, among a proxy's allowed origins.
const AnyOrigin = "*"

// A Proxy sends each request to Upstream, and nowhere else.
type Proxy struct {
	Upstream  *url.URL
	Transport http.RoundTripper
	// AllowedOrigins are those of the web pages whose requests are served.
	AllowedOrigins []string
	Log            *slog.Logger
}

// Handler serves the requests that may borrow the workload's name.
func (p *Proxy) Handler() http.Handler {
	proxy := relay.New(relay.Options{Name: "sdjwt proxy", Upstream: p.Upstream, Transport: p.Transport, Log: p.Log, ShowCause: true})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if reason := p.refusal(r); reason != "" {
			p.Log.Warn("request refused", "reason", reason)
			relay.CallOf(r).Verdict = relay.Refused
			relay.Error(w, r, "sdjwt proxy: "+reason, http.StatusForbidden)
			return
		}
		proxy.ServeHTTP(w, r)
	})
}

// refusal says why a request may not borrow the workload's name, or is "".
func (p *Proxy) refusal(r *http.Request) string {
	host := (&url.URL{Host: r.Host}).Hostname()
	address, _ := netip.ParseAddr(host)
	site, page := r.Header.Get("Sec-Fetch-Site"), r.Header.Get("Origin")
	switch {
	case r.Method == http.MethodConnect || !strings.HasPrefix(r.RequestURI, "/"):
		return "this is no forward proxy; use its address in place of the service's"
	case r.Method == http.MethodTrace:
		return "TRACE would echo the presentation"
	case !address.IsValid() && !origin.IsLoopback(host), address.Unmap().IsUnspecified():
		// A web page can point a name of its own here, or reach loopback as 0.0.0.0.
		return "the Host header must be localhost or the proxy's IP address"
	case slices.Contains(p.AllowedOrigins, AnyOrigin), slices.Contains(p.AllowedOrigins, page):
	case site != "" && site != "none" && site != "same-origin", page != "" && page != "http://"+r.Host:
		return "requests from web pages are not served; if the application passes its caller's Origin or Sec-Fetch-Site on, " +
			"allow that with --allow-origin, or the pod's annotation sdjwt.dev/allow-origin"
	}
	return ""
}
