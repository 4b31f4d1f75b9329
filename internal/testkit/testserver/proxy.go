package testserver

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"
)

// InFrontOf returns a proxy, not yet started, that passes on what intercept leaves unanswered.
func InFrontOf(t testing.TB, address string, intercept func(http.ResponseWriter, *http.Request) (answered bool)) *httptest.Server {
	target, err := url.Parse(address)
	check(t, err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !intercept(w, r) {
			proxy.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	return server
}
