package presenter

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/origin"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/podfetch"
)

// ErrPlainHTTP says that a service is plain HTTP off loopback, which was not allowed.
var ErrPlainHTTP = errors.New("plain HTTP would show the presentation to the network")

// startWait is how long Check waits for a pod's first credential.
const startWait = 3 * time.Second

// CheckURL refuses a service that presentations must not, or cannot, be sent to.
func (t *Transport) CheckURL(service *url.URL, allowHTTP bool) error {
	switch {
	case service.Scheme == "https":
	case t.ConnectionProof:
		return fmt.Errorf("%w, since it has no TLS; use https://%s, or %s", ErrConnectionProof, service.Host, useSingleUse)
	case !allowHTTP && !origin.IsLoopback(service.Hostname()):
		return fmt.Errorf("%w; use https://%s, or allow plain HTTP", ErrPlainHTTP, service.Host)
	}
	return nil
}

// Check makes a presentation, so that a mistake shows at the start and not at the first
// request. A pod's credential that has yet to come is none.
func (t *Transport) Check(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	if _, err := t.Present(ctx); !errors.Is(err, podfetch.ErrWaiting) {
		return err
	}
	return nil
}
