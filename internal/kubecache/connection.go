package kubecache

import (
	"net"
	"net/http"
	"time"

	utilnet "k8s.io/apimachinery/pkg/util/net"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/transport"
)

// maxSilence is how long a dial or a ping may go unanswered, and how long a connection may
// be silent before it is pinged. An API server that is merely slow still answers those.
const maxSilence = 3 * time.Second

// newHTTPClient returns a client with connections of its own, which it gives up within
// seconds when packets are dropped. client-go's would wait for 45 seconds.
func newHTTPClient(config *rest.Config) (*http.Client, error) {
	config = rest.CopyConfig(config)
	if config.Dial == nil {
		config.Dial = (&net.Dialer{Timeout: maxSilence}).DialContext // which also keeps client-go from sharing the transport
	}
	if config.Transport == nil {
		config.WrapTransport = transport.Wrappers(pingSooner, config.WrapTransport)
	}
	return rest.HTTPClientFor(config)
}

func pingSooner(next http.RoundTripper) http.RoundTripper {
	switch t := next.(type) {
	case *http.Transport:
		t.HTTP2 = &http.HTTP2Config{SendPingTimeout: maxSilence, PingTimeout: maxSilence}
	case utilnet.RoundTripperWrapper:
		pingSooner(t.WrappedRoundTripper())
	}
	return next
}
