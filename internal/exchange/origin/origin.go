// Package origin compares the scheme, host and port of URLs.
package origin

import (
	"cmp"
	"net/netip"
	"net/url"
	"strings"
)

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// Same reports whether a and b have one scheme, host and port.
func Same(a, b *url.URL) bool {
	return a.Scheme == b.Scheme && lower(a.Hostname()) == lower(b.Hostname()) && Port(a) == Port(b)
}

// Port returns the port of a URL, or that of its scheme.
func Port(u *url.URL) string { return cmp.Or(u.Port(), defaultPorts[u.Scheme]) }

// IsLoopback reports whether host, which has no port, is localhost or a loopback
// address. It asks no DNS server.
func IsLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return lower(host) == "localhost" || err == nil && address.IsLoopback()
}

// lower folds ASCII alone: Unicode's folding makes one of names that DNS keeps apart.
func lower(host string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r - 'A' + 'a'
		}
		return r
	}, host)
}
