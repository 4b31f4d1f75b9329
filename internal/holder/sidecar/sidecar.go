// Package sidecar is a reverse proxy to one service, for the programs beside it.
package sidecar

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/origin"
)

// A Proxy sends each request to Upstream, and nowhere else.
type Proxy struct {
	Upstream  *url.URL
	Transport http.RoundTripper
	Log       *slog.Logger
	// Drain is how long requests in flight may take once Serve is told to stop.
	Drain time.Duration
}

// Serve answers on listener until ctx ends, and then drains.
func (p *Proxy) Serve(ctx context.Context, listener net.Listener) error {
	// Only the headers have a deadline, since a body may stream for any time.
	server := &http.Server{
		Handler: p.handler(), ReadHeaderTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
		ErrorLog: slog.NewLogLogger(p.Log.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), p.Drain)
	defer cancel()
	if err := server.Shutdown(drain); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	p.Log.Warn("cutting off the requests that are still running", "after", p.Drain)
	return server.Close()
}

func (p *Proxy) handler() http.Handler {
	proxy := &httputil.ReverseProxy{
		Rewrite:        p.rewrite,
		Transport:      p.Transport,
		FlushInterval:  -1,
		ModifyResponse: p.keepRedirectHere,
		ErrorHandler:   p.fail,
		ErrorLog:       slog.NewLogLogger(p.Log.Handler(), slog.LevelWarn),
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if reason := refusal(r); reason != "" {
			p.Log.Warn("request refused", "reason", reason)
			http.Error(w, "sdjwt proxy: "+reason, http.StatusForbidden)
			return
		}
		_ = http.NewResponseController(w).EnableFullDuplex() // HTTP/1 has it, and we serve nothing else
		proxy.ServeHTTP(w, r)
	})
}

func (p *Proxy) rewrite(r *httputil.ProxyRequest) {
	r.Out.URL.RawQuery = r.In.URL.RawQuery // also the parameters that Go cannot parse
	r.SetURL(p.Upstream)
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

func (p *Proxy) fail(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() == nil {
		p.Log.Error("request failed", "error", err)
	}
	http.Error(w, "sdjwt proxy: "+err.Error(), http.StatusBadGateway)
}
