// Package fetch gets documents from hosts that tenants name: over HTTPS, from
// public addresses, and within limits.
package fetch

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"syscall"
	"time"
)

// Timeout bounds the fetches of one document.
const Timeout = 5 * time.Second

const maxRedirects = 3

// Why a fetch failed. None quotes an address, which may come from a claim.
var (
	ErrURL         = errors.New("its address is not an https URL without a user")
	ErrRedirects   = fmt.Errorf("it redirects past the limit of %d times", maxRedirects)
	ErrTooLarge    = errors.New("it is past the size limit")
	ErrNotFound    = errors.New("the server answered 404")
	ErrGone        = errors.New("the server answered 410")
	ErrTimeout     = errors.New("the server did not answer in time")
	ErrCertificate = errors.New("the server's certificate is not trusted")
	ErrUnreachable = errors.New("the server cannot be reached")
)

// A Client fetches documents. It is safe for concurrent use.
type Client struct{ http http.Client }

// NewClient returns a client that reaches public addresses and those in allowed.
// With nil roots it trusts the system's. It uses no proxy, which would hide the
// address that is dialled.
func NewClient(allowed []netip.Prefix, roots *x509.CertPool) *Client {
	dialer := &net.Dialer{Timeout: Timeout, Control: func(_, address string, _ syscall.RawConn) error {
		resolved, err := netip.ParseAddrPort(address)
		if err != nil {
			return ErrAddress
		}
		return CheckAddress(resolved.Addr(), allowed)
	}}
	return NewClientOver(&http.Transport{
		DialContext:            dialer.DialContext,
		TLSClientConfig:        &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout:    Timeout,
		DisableKeepAlives:      true,
		MaxResponseHeaderBytes: 64 << 10,
	})
}

// NewClientOver returns a client that reaches whatever transport does. It is for the
// command line, where the person who names an address may go there anyway.
func NewClientOver(transport http.RoundTripper) *Client {
	return &Client{http.Client{
		Timeout:   Timeout,
		Transport: transport,
		CheckRedirect: func(next *http.Request, earlier []*http.Request) error {
			if len(earlier) > maxRedirects {
				return ErrRedirects
			}
			_, err := ParseURL(next.URL.String())
			return err
		},
	}}
}

// ParseURL reads an address that a [Client] would fetch, or returns [ErrURL].
func ParseURL(address string) (*url.URL, error) {
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "https" || u.Hostname() == "" || u.User != nil {
		return nil, ErrURL
	}
	return u, nil
}

// An Answer is a document, and how long its server lets it be kept.
type Answer struct {
	Body []byte
	Life time.Duration
}

// Get returns a document of at most limit bytes.
func (c *Client) Get(ctx context.Context, address, accept string, limit int) (none Answer, _ error) {
	if _, err := ParseURL(address); err != nil {
		return none, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return none, ErrURL
	}
	request.Header.Set("Accept", accept)
	response, err := c.http.Do(request)
	if err != nil {
		return none, classify(err)
	}
	defer response.Body.Close()
	switch response.StatusCode {
	case http.StatusOK:
	case http.StatusNotFound:
		return none, ErrNotFound
	case http.StatusGone:
		return none, ErrGone
	default:
		return none, fmt.Errorf("the server answered %d", response.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, int64(limit)+1))
	switch {
	case err != nil:
		return none, classify(err)
	case len(body) > limit:
		return none, fmt.Errorf("%w of %d KiB", ErrTooLarge, limit>>10)
	}
	return Answer{body, lifeOf(response.Header, time.Now())}, nil
}

func classify(err error) error {
	for _, known := range []error{ErrAddress, ErrURL, ErrRedirects} {
		if errors.Is(err, known) {
			return known
		}
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return ErrCertificate
	}
	if network, ok := errors.AsType[net.Error](err); ok && network.Timeout() {
		return ErrTimeout
	}
	return ErrUnreachable
}
