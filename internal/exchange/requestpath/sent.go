package requestpath

import (
	"net/url"
	"strings"
)

// Sent returns a URL's path as it was sent. EscapedPath alone would undo every escape in a
// path that has any character which should have been escaped, such as | or {.
func Sent(u *url.URL) string {
	if decoded, err := url.PathUnescape(u.RawPath); err == nil && decoded == u.Path && decoded != "" {
		return strings.ReplaceAll(u.RawPath, " ", "%20") // a space ends a request's target, and a header loses one
	}
	return u.EscapedPath()
}

// Set has net/http send path, which is as [Sent] returns it, with no escape undone.
func Set(u *url.URL, path string) {
	u.Path, _ = url.PathUnescape(path) // Sent returns nothing that fails
	u.RawPath = path
	switch {
	case u.EscapedPath() == path:
	case !strings.HasPrefix(path, "//"):
		u.Opaque = path
	default: // net/http takes such an Opaque for a host, so the odd characters have to be escaped
		var escaped strings.Builder
		for _, b := range []byte(path) {
			if char := string([]byte{b}); b == '%' {
				escaped.WriteString(char)
			} else {
				escaped.WriteString((&url.URL{Path: "/" + char}).EscapedPath()[1:])
			}
		}
		u.RawPath = escaped.String()
	}
}
