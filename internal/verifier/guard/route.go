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

// settings are the files of a policy's Secret that say how to reach the verifier.
type settings struct{ verifierURL, policy, authorities string }

// A route is the way to one policy at the verifier.
type route struct {
	settings  settings
	base      *url.URL
	transport *http.Transport
	// token reads the policy's bundle. It is empty in a Secret of an older controller.
	token string
	// mapped has the policy's headers, each with an empty value. It is nil in such a Secret.
	mapped map[string]string
}

// url returns the policy's address at the verifier's route with this prefix.
func (r *route) url(prefix string) *url.URL {
	return &url.URL{Scheme: r.base.Scheme, Host: r.base.Host, Path: strings.TrimSuffix(r.base.Path, "/") + prefix + r.settings.policy}
}

// followRoute keeps a route's connections until the settings change.
func followRoute(dir string) *mount.Follower[*route] {
	var (
		mu   sync.Mutex
		last *route
	)
	return mount.Follow(dir, mount.CAFile, func(time.Time) (*route, error) {
		mu.Lock()
		defer mu.Unlock()
		files, err := readSecret(dir)
		if err != nil {
			return nil, err
		}
		text := func(name string) string { return strings.TrimSpace(string(files[name])) }
		if s := (settings{text(mount.VerifierURLFile), text(mount.PolicyFile), text(mount.CAFile)}); last == nil || last.settings != s {
			next, err := newRoute(s)
			if err != nil {
				return nil, fmt.Errorf("the policy's Secret in %s: %w", dir, err)
			}
			if last != nil {
				last.transport.CloseIdleConnections()
			}
			last = next
		}
		current := *last
		current.token, current.mapped = text(mount.BundleTokenFile), headersIn(files[mount.HeadersFile])
		return &current, nil
	})
}

func readSecret(dir string) (map[string][]byte, error) {
	files, err := mount.ReadFiles(dir, mount.VerifierURLFile, mount.PolicyFile, mount.CAFile, mount.BundleTokenFile, mount.HeadersFile)
	if err != nil {
		return nil, fmt.Errorf("the policy's Secret: %w", err)
	}
	for _, name := range []string{mount.VerifierURLFile, mount.PolicyFile} {
		if files[name] == nil {
			return nil, fmt.Errorf("%s has no file %s; mount the whole Secret that the policy's secretName names", dir, name)
		}
	}
	return files, nil
}

func headersIn(list []byte) map[string]string {
	if list == nil {
		return nil
	}
	mapped := map[string]string{}
	for name := range strings.FieldsSeq(string(list)) {
		mapped[http.CanonicalHeaderKey(name)] = ""
	}
	return mapped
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
	return &route{settings: s, base: base, transport: &http.Transport{
		DialContext:     (&net.Dialer{Timeout: dialTimeout}).DialContext,
		TLSClientConfig: secure, TLSHandshakeTimeout: verdictTimeout,
		MaxIdleConnsPerHost: maxIdle, IdleConnTimeout: idleTimeout, DisableCompression: true,
	}}, nil
}
