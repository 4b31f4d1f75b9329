package guard

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
)

// Proxy returns a handler that passes the calls that it admits on to a service.
func (g *Guard) Proxy(upstream *relay.Upstream) http.Handler {
	guarded := g.Wrap(relay.New(relay.Options{
		Name: "sdjwt guard", Upstream: upstream.URL, Transport: upstream, Log: g.options.Log,
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.Host = r.In.Host
			r.SetXForwarded()
			setMapped(r.Out.Header, answerIn(r.In.Context()).Headers) // a policy may map those too
		},
	}))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Such a target would go to the service unjudged, or open a tunnel to it.
		if r.Method == http.MethodConnect || !strings.HasPrefix(r.URL.Path, "/") {
			http.Error(w, "sdjwt guard: the request's target must be a path", http.StatusBadRequest)
			return
		}
		guarded.ServeHTTP(w, r)
	})
}

// ServingTLS serves the certificate in dir, and follows its renewals. While the files
// cannot be used, it goes on with the last that could.
func ServingTLS(dir string, log *slog.Logger) (*tls.Config, error) {
	var last atomic.Pointer[tls.Certificate]
	follower := mount.Follow(dir, "tls.crt", func(time.Time) (*tls.Certificate, error) {
		pair, err := readCertificate(dir)
		switch {
		case err == nil:
			last.Store(&pair)
		case last.Load() == nil:
			return nil, err
		default:
			log.Warn("serving the last good certificate", "error", err)
		}
		return last.Load(), nil
	})
	current := func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return follower.Current(time.Now()) }
	_, err := current(nil)
	return &tls.Config{GetCertificate: current, MinVersion: tls.VersionTLS12}, err
}

func readCertificate(dir string) (pair tls.Certificate, _ error) {
	files, err := mount.ReadFiles(dir, "tls.crt", "tls.key")
	if err == nil {
		pair, err = tls.X509KeyPair(files["tls.crt"], files["tls.key"])
	}
	if err != nil {
		return pair, fmt.Errorf("%s must hold tls.crt and tls.key: %w", dir, err)
	}
	return pair, nil
}
