package relay

import (
	"errors"
	"net"
	"net/http"
	"net/url"
	"time"
)

const (
	// maxIdle is how many connections to the service are kept for the next call.
	maxIdle = 256
	// maxSilence is how long a service may leave what was sent to it unacknowledged. Without
	// it, HTTP/2 would send every call to a node that has vanished for a quarter of an hour.
	// Pings would do too, but gRPC servers hang up on a client that pings.
	maxSilence = time.Minute
)

// An Upstream is the one service that calls go to, and the way there.
type Upstream struct {
	// URL has the scheme http or https.
	URL *url.URL

	usual     *http.Transport
	h2c       *http.Transport // HTTP/2 without TLS; nil for https
	alwaysH2C bool
}

// NewUpstream takes base over. With https the service chooses the protocol. Plain
// HTTP has no way to ask, so http is HTTP/1.1 for all but gRPC, and h2c is HTTP/2 for
// all but WebSocket. Plain HTTP never goes through a proxy, which could read it.
func NewUpstream(address string, base *http.Transport) (*Upstream, error) {
	target, err := url.Parse(address)
	if err != nil || target.User != nil || target.Hostname() == "" || target.Scheme != "https" && target.Scheme != "http" && target.Scheme != "h2c" {
		return nil, errors.New("it must start with https://, http:// or h2c:// and a host, and have no user or password")
	}
	base.DialContext = (&net.Dialer{Timeout: 30 * time.Second, Control: limitSilence}).DialContext
	base.DisableCompression = true // the caller and the service agree on that
	base.MaxIdleConns, base.MaxIdleConnsPerHost = maxIdle, maxIdle
	u := &Upstream{URL: target, usual: base, alwaysH2C: target.Scheme == "h2c"}
	if target.Scheme != "https" {
		target.Scheme, base.Proxy = "http", nil
		u.h2c = base.Clone()
		u.h2c.Protocols = new(http.Protocols)
		u.h2c.Protocols.SetUnencryptedHTTP2(true)
	}
	return u, nil
}

// RoundTrip sends a request in the protocol that suits it.
func (u *Upstream) RoundTrip(r *http.Request) (*http.Response, error) {
	if u.h2c != nil && (u.alwaysH2C || IsGRPC(r)) && !IsWebSocket(r) {
		return u.h2c.RoundTrip(r)
	}
	return u.usual.RoundTrip(r)
}

// CloseIdleConnections closes the connections that carry no call.
func (u *Upstream) CloseIdleConnections() {
	u.usual.CloseIdleConnections()
	if u.h2c != nil {
		u.h2c.CloseIdleConnections()
	}
}
