// Package relay passes calls on to one service: HTTP/1.1, HTTP/2, gRPC and WebSocket,
// with bodies that stream. The caller's sidecar and the service's guard both stand on it.
package relay

import (
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"time"
)

// flushInterval bounds how long part of a body of known length is held back. A body
// of unknown length is never held back.
const flushInterval = 10 * time.Millisecond

// Options say where calls go.
type Options struct {
	// Name starts the text of the relay's own errors.
	Name      string
	Upstream  *url.URL
	Transport http.RoundTripper
	Log       *slog.Logger
	// Rewrite, if set, has the last word on a request.
	Rewrite func(*httputil.ProxyRequest)
	// ModifyResponse, if set, is that of [httputil.ReverseProxy].
	ModifyResponse func(*http.Response) error
	// ShowCause tells the caller why a call failed, and not only the log.
	ShowCause bool
}

// New returns a handler that sends each request to the upstream, and nowhere else.
func New(o Options) http.Handler {
	plain := httputil.ReverseProxy{
		Rewrite: o.rewrite, Transport: o.Transport, ModifyResponse: o.modifyResponse,
		FlushInterval: flushInterval, BufferPool: new(buffers),
		ErrorHandler: o.fail, ErrorLog: slog.NewLogLogger(o.Log.Handler(), slog.LevelWarn),
	}
	// A gRPC error may be headers alone, which must then end the stream. A flush by the
	// clock could send them first, and the client would miss the status.
	grpc := plain
	grpc.FlushInterval = 0
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if IsGRPC(r) {
			grpc.ServeHTTP(w, r)
			return
		}
		_ = http.NewResponseController(w).EnableFullDuplex() // net/http's own server has it
		w.Header()["Content-Type"] = nil                     // if the service names none, none is guessed
		plain.ServeHTTP(w, r)
	})
}

func (o Options) rewrite(r *httputil.ProxyRequest) {
	r.Out.URL.RawQuery = r.In.URL.RawQuery // also the parameters that Go cannot parse
	r.SetURL(o.Upstream)
	// Other upgrades, such as to h2c or TLS, are offers about the caller's own connection.
	// Passed on, one would open a tunnel whose requests are neither signed nor checked.
	if !IsWebSocket(r.Out) {
		r.Out.Header.Del("Connection")
		r.Out.Header.Del("Upgrade")
	}
	if r.Out.Body != nil {
		passBody(r.Out, r.In)
	}
	if o.Rewrite != nil {
		o.Rewrite(r)
	}
}

// IsWebSocket reports whether a request offers an upgrade to WebSocket, and no other.
func IsWebSocket(r *http.Request) bool {
	offers := r.Header["Upgrade"]
	return len(offers) == 1 && strings.EqualFold(offers[0], "websocket")
}

func (o Options) modifyResponse(response *http.Response) error {
	if isUploading(response.Request) && response.StatusCode != http.StatusSwitchingProtocols {
		response.Header.Set("Connection", "close")
		if response.ProtoMajor == 2 {
			response.Body = unawaitedBody{response.Body}
		}
	}
	if o.ModifyResponse != nil {
		return o.ModifyResponse(response)
	}
	return nil
}

func (o Options) fail(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() == nil {
		o.Log.Error("request failed", "error", err)
	}
	if isUploading(r) {
		w.Header().Set("Connection", "close")
	}
	message := "the service did not answer"
	if o.ShowCause {
		message = err.Error()
	}
	Error(w, r, o.Name+": "+message, http.StatusBadGateway)
}
