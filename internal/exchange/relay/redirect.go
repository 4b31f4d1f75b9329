package relay

import (
	"cmp"
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/origin"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/requestpath"
)

// leadBack returns the Location that the caller gets in answer to sent. One that names the service
// itself becomes a path, so that the caller follows it through this relay.
func (o Options) leadBack(location string, sent *http.Request) string {
	reference, err := url.Parse(location)
	if err != nil || reference.Host == "" && o.prefix() == "" {
		return location
	}
	asked := &url.URL{Scheme: o.Upstream.Scheme, Host: cmp.Or(sent.Host, o.Upstream.Host), Path: sent.URL.Path, RawPath: sent.URL.RawPath, RawQuery: sent.URL.RawQuery}
	target := asked.ResolveReference(reference)
	if strings.HasPrefix(reference.Path, "/") && !strings.Contains(reference.Path, "/.") {
		target.RawPath = reference.RawPath // resolving would undo the escapes of an odd path
	}
	// nginx joins the name that it was asked for to the port that it listens on.
	listening := &url.URL{Scheme: asked.Scheme, Host: net.JoinHostPort(asked.Hostname(), origin.Port(o.Upstream))}
	switch {
	case origin.Same(target, asked) && o.KeepHost && (sent.TLS != nil) == (asked.Scheme == "https") && o.prefix() == "":
		return location // it is the very address that the caller used
	case !origin.Same(target, asked) && !origin.Same(target, listening) && !origin.Same(target, o.Upstream):
		return location
	}
	path, below := strings.CutPrefix(requestpath.Sent(target), o.prefix())
	path = cmp.Or(path, "/")
	switch {
	case below && path[0] == '/' && !strings.HasPrefix(path, "//") && !strings.HasPrefix(path, `/\`): // those two name a host
		tail := url.URL{RawQuery: target.RawQuery, ForceQuery: target.ForceQuery, Fragment: target.Fragment, RawFragment: target.RawFragment}
		return path + tail.String()
	case o.KeepHost || reference.Host != "":
		return location
	}
	return target.String() // as a path, it would get the upstream's put before it
}
