package guard

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
)

const (
	// dialTimeout leaves time for a second try, which may reach another replica.
	dialTimeout = 2 * time.Second
	// idleTimeout ends before the verifier's, so that the guard closes first.
	idleTimeout = 90 * time.Second
	maxIdle     = 256
)

var policyName = regexp.MustCompile(`^[a-z0-9][a-z0-9-]*/[a-z0-9][a-z0-9.-]*$`)

// settings are the files of a policy's Secret.
type settings struct{ verifierURL, policy, authorities string }

// A route is the way to one policy at the verifier.
type route struct {
	settings  settings
	url       *url.URL
	transport *http.Transport
}

// followRoute keeps a route, and so its connections, until the settings change.
func followRoute(dir string) *mount.Follower[*route] {
	var (
		mu   sync.Mutex
		last *route
	)
	return mount.Follow(dir, mount.CAFile, func(time.Time) (*route, error) {
		mu.Lock()
		defer mu.Unlock()
		s, err := readSettings(dir)
		if err != nil {
			return nil, err
		}
		if last != nil && last.settings == s {
			return last, nil
		}
		next, err := newRoute(s)
		if err != nil {
			return nil, fmt.Errorf("the policy's Secret in %s: %w", dir, err)
		}
		if last != nil {
			last.transport.CloseIdleConnections()
		}
		last = next
		return next, nil
	})
}

func readSettings(dir string) (settings, error) {
	files, err := mount.ReadFiles(dir, mount.VerifierURLFile, mount.PolicyFile, mount.CAFile)
	if err != nil {
		return settings{}, fmt.Errorf("the policy's Secret: %w", err)
	}
	for _, name := range []string{mount.VerifierURLFile, mount.PolicyFile} {
		if files[name] == nil {
			return settings{}, fmt.Errorf("%s has no file %s; mount the whole Secret that the policy's secretName names", dir, name)
		}
	}
	text := func(name string) string { return strings.TrimSpace(string(files[name])) }
	return settings{text(mount.VerifierURLFile), text(mount.PolicyFile), text(mount.CAFile)}, nil
}

func newRoute(s settings) (*route, error) {
	base, err := guardapi.ParseURL(s.verifierURL)
	if err != nil {
		return nil, fmt.Errorf("%s %w", mount.VerifierURLFile, err)
	}
	if !policyName.MatchString(s.policy) {
		return nil, fmt.Errorf("%s must hold a namespace and a name, like shop/payments", mount.PolicyFile)
	}
	secure := &tls.Config{MinVersion: tls.VersionTLS12}
	if s.authorities != "" {
		secure.RootCAs = x509.NewCertPool()
		if !secure.RootCAs.AppendCertsFromPEM([]byte(s.authorities)) {
			return nil, fmt.Errorf("%s holds no certificate in PEM", mount.CAFile)
		}
	}
	target := &url.URL{Scheme: base.Scheme, Host: base.Host, Path: strings.TrimSuffix(base.Path, "/") + guardapi.Prefix + s.policy}
	return &route{s, target, &http.Transport{
		DialContext:     (&net.Dialer{Timeout: dialTimeout}).DialContext,
		TLSClientConfig: secure, TLSHandshakeTimeout: verdictTimeout,
		MaxIdleConnsPerHost: maxIdle, IdleConnTimeout: idleTimeout, DisableCompression: true,
	}}, nil
}
