// Package sidecar is a reverse proxy to one service, for the programs beside it.
package sidecar

import (
	"cmp"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/origin"
)

// A Proxy sends each request to Upstream, and nowhere else.
type Proxy struct {
	Upstream  *url.URL
	Transport http.RoundTripper
	Log       *slog.Logger
}

// Handler serves the requests that may borrow the workload's name.
func (p *Proxy) Handler() http.Handler {
	proxy := relay.New(relay.Options{
		Name: "sdjwt proxy", Upstream: p.Upstream, Transport: p.Transport, Log: p.Log,
		ModifyResponse: p.keepRedirectHere, ShowCause: true,
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if reason := refusal(r); reason != "" {
			p.Log.Warn("request refused", "reason", reason)
			relay.Error(w, r, "sdjwt proxy: "+reason, http.StatusForbidden)
			return
		}
		proxy.ServeHTTP(w, r)
	})
}

// refusal says why a request may not borrow the workload's name, or is "".
func refusal(r *http.Request) string {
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
	case site != "" && site != "none" && site != "same-origin", page != "" && page != "http://"+r.Host:
		return "requests from web pages are not served"
	}
	return ""
}

// keepRedirectHere makes a redirect below the upstream's path relative, so that the
// caller follows it through the proxy. Others within the service become absolute, or
// the proxy would put that path before them.
func (p *Proxy) keepRedirectHere(response *http.Response) error {
	if target, _ := response.Location(); target != nil && origin.Same(target, p.Upstream) {
		response.Header.Set("Location", p.throughProxy(target))
	}
	return nil
}

func (p *Proxy) throughProxy(target *url.URL) string {
	rest, below := strings.CutPrefix(target.EscapedPath(), strings.TrimSuffix(p.Upstream.EscapedPath(), "/"))
	if rest = cmp.Or(rest, "/"); !below || !strings.HasPrefix(rest, "/") || strings.HasPrefix(rest, "//") {
		return target.String()
	}
	tail := url.URL{RawQuery: target.RawQuery, Fragment: target.Fragment, RawFragment: target.RawFragment}
	return rest + tail.String()
}
