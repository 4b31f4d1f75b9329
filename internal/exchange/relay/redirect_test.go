package relay

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/origin"
)

func FuzzARedirectKeepsItsTarget(f *testing.F) {
	for _, seed := range []string{"/api/next?a=1#b", "/api", "/apiary", "/api//other.example", `/api/\other.example`, "next", "../a%2Fb"} {
		f.Add(seed)
	}
	p, local := Options{Upstream: &url.URL{Scheme: "https", Host: "service.example", Path: "/api"}}, &url.URL{Scheme: "http", Host: "localhost"}
	f.Fuzz(func(t *testing.T, location string) {
		target, err := p.Upstream.Parse(location)
		if err != nil || !origin.Same(target, p.Upstream) {
			return
		}
		rewritten := p.leadBack(location, &http.Request{URL: p.Upstream})
		if reference, _ := url.Parse(rewritten); reference != nil && reference.Host != "" {
			if whole, _ := p.Upstream.Parse(rewritten); !origin.Same(whole, target) || whole.Path != target.Path {
				t.Fatalf("%q became %q", target, rewritten)
			}
			return
		}
		next, err := local.Parse(rewritten)
		if err != nil || !origin.Same(next, local) || strings.HasPrefix(rewritten, `/\`) || next.RawQuery != target.RawQuery ||
			strings.TrimSuffix("/api"+next.Path, "/") != strings.TrimSuffix(target.Path, "/") {
			t.Fatalf("%q became %q (%v)", target, rewritten, err)
		}
	})
}
