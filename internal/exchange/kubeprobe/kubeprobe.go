// Package kubeprobe makes the kubelet's probes and HTTP hooks for an application that
// listens on loopback. Injection describes them, and the guard serves [Handler].
//
// Each is a fixed request, and only its outcome goes back. So a caller chooses nothing of
// what the application gets, and sees nothing of what it answers.
package kubeprobe

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
)

// Prefix is followed by a probe's name, in the path that the kubelet asks for.
const Prefix = "/probes/"

// A Probe has one of three actions, with the fields of Kubernetes. Its port is always the application's.
type Probe struct {
	Name string `json:"name"`
	// Hook marks a lifecycle hook, which fails only if it gets no answer.
	Hook      bool      `json:"hook"`
	HTTPGet   *HTTPGet  `json:"httpGet"`
	TCPSocket *struct{} `json:"tcpSocket"`
	GRPC      *GRPC     `json:"grpc"`
}

// HTTPGet is a probe that passes with a status below 400.
type HTTPGet struct {
	Path    string                         `json:"path"`
	Headers []struct{ Name, Value string } `json:"httpHeaders"`
	// Protocol is HTTP2, or else HTTP/1.1 is spoken.
	Protocol string `json:"protocol"`
}

// Parse reads a probe from JSON.
func Parse(text string) (p Probe, _ error) {
	if err := json.Unmarshal([]byte(text), &p); err != nil {
		return p, err
	}
	if p.Name == "" || p.HTTPGet == nil && p.TCPSocket == nil && p.GRPC == nil {
		return p, errors.New("a probe needs a name, and one of httpGet, tcpSocket and grpc")
	}
	return p, nil
}

// Handler answers a GET of each probe's path with the outcome at the application's host and port.
func Handler(application *url.URL, probes []Probe) http.Handler {
	byPath := map[string]Probe{}
	for _, p := range probes {
		byPath[Prefix+p.Name] = p
	}
	prober := newProber(application)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p, known := byPath[r.URL.Path]
		if !known || r.Method != http.MethodGet {
			http.NotFound(w, r)
			return
		}
		// The kubelet keeps the time: when it hangs up, the request's context ends.
		switch status, err := prober.run(r.Context(), p); {
		case err != nil && p.Hook:
			panic(http.ErrAbortHandler)
		case err != nil:
			http.Error(w, "the application did not answer", http.StatusBadGateway)
		case status < http.StatusOK:
			w.WriteHeader(http.StatusBadGateway)
		case status >= http.StatusBadRequest:
			w.WriteHeader(status)
		}
	})
}

type prober struct {
	host, port string
	http1, h2c *http.Transport
}

func newProber(application *url.URL) *prober {
	p := &prober{host: application.Hostname(), port: cmp.Or(application.Port(), "80")}
	// Like the kubelet, each probe has a new connection, which shows that the application still accepts.
	p.http1 = &http.Transport{DialContext: p.dial, DisableKeepAlives: true, DisableCompression: true}
	p.h2c = p.http1.Clone()
	p.h2c.Protocols = new(http.Protocols)
	p.h2c.Protocols.SetUnencryptedHTTP2(true)
	return p
}

// dial goes to the application, whichever host a request names.
func (p *prober) dial(ctx context.Context, network, address string) (net.Conn, error) {
	_, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	return new(net.Dialer).DialContext(ctx, network, net.JoinHostPort(p.host, port))
}

// address is what the kubelet would have put in Host: the pod's address, with the application's port.
func (p *prober) address(ctx context.Context) string {
	if local, ok := ctx.Value(http.LocalAddrContextKey).(*net.TCPAddr); ok {
		return net.JoinHostPort(local.IP.String(), p.port)
	}
	return net.JoinHostPort(p.host, p.port)
}

// run returns the outcome as an HTTP status.
func (p *prober) run(ctx context.Context, probe Probe) (int, error) {
	switch {
	case probe.HTTPGet != nil:
		return p.get(ctx, probe.HTTPGet, probe.Hook)
	case probe.GRPC != nil:
		return p.checkHealth(ctx, probe.GRPC)
	}
	connection, err := p.dial(ctx, "tcp", p.address(ctx))
	if err != nil {
		return 0, err
	}
	return http.StatusOK, connection.Close()
}

// maxBody is how much of an answer the kubelet reads.
const maxBody = 10 << 10

func (p *prober) get(ctx context.Context, action *HTTPGet, hook bool) (int, error) {
	target, err := url.Parse(action.Path)
	if err != nil {
		target = &url.URL{Path: action.Path} // as the kubelet does
	}
	target.Scheme, target.Host = "http", p.address(ctx)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target.String(), nil)
	if err != nil {
		return 0, err
	}
	request.Header = action.header(hook)
	request.Host = request.Header.Get("Host")
	client := http.Client{Transport: p.http1, CheckRedirect: followLocally}
	if action.Protocol == "HTTP2" {
		client.Transport = p.h2c
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, io.LimitReader(response.Body, maxBody))
	return response.StatusCode, err
}

// header has the kubelet's defaults, by which applications know a probe.
func (a *HTTPGet) header(hook bool) http.Header {
	header := http.Header{}
	for _, h := range a.Headers {
		header.Add(h.Name, h.Value)
	}
	if _, set := header["User-Agent"]; !set && hook {
		header.Set("User-Agent", "kube-lifecycle/sdjwt")
	} else if !set {
		header.Set("User-Agent", "kube-probe/sdjwt")
	}
	if _, set := header["Accept"]; !set {
		header.Set("Accept", "*/*")
	} else if header.Get("Accept") == "" {
		header.Del("Accept")
	}
	return header
}

// followLocally is the kubelet's rule: a redirect to another host counts as a pass.
func followLocally(next *http.Request, via []*http.Request) error {
	const maxRedirects = 10
	switch {
	case next.URL.Hostname() != via[0].URL.Hostname():
		return http.ErrUseLastResponse
	case len(via) >= maxRedirects:
		return fmt.Errorf("stopped after %d redirects", maxRedirects)
	}
	return nil
}
