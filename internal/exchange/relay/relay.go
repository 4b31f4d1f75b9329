// Package relay passes calls on to one service: HTTP/1.1, HTTP/2, gRPC and WebSocket,
// with bodies that stream. The caller's sidecar and the service's guard both stand on it.
package relay

import (
	"io"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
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
	if !isWebSocket(r.Out) {
		r.Out.Header.Del("Connection")
		r.Out.Header.Del("Upgrade")
	}
	// When a service ends a stream first, the transport closes the request's body and waits
	// for its Read to return. ReverseProxy's wrapper would swallow that Close.
	if r.Out.Body != nil && r.In.ProtoMajor == 2 {
		r.Out.Body = r.In.Body
	}
	if r.Out.Body != nil && r.In.Trailer != nil {
		r.Out.ContentLength, r.Out.TransferEncoding = -1, []string{"chunked"}
		CopyTrailers(r.Out, r.In, func(string) bool { return true })
	}
	if o.Rewrite != nil {
		o.Rewrite(r)
	}
}

func isWebSocket(r *http.Request) bool {
	return strings.EqualFold(r.Header.Get("Upgrade"), "websocket")
}

func (o Options) modifyResponse(response *http.Response) error {
	if r := response.Request; response.ProtoMajor == 2 && r.ProtoMajor == 1 && r.Body != nil {
		response.Body = unawaitedBody{response.Body}
	}
	if o.ModifyResponse != nil {
		return o.ModifyResponse(response)
	}
	return nil
}

// An unawaitedBody does not wait for its Close. That of an HTTP/2 response waits for a
// Read of the request's body, which in HTTP/1 only the handler's return can interrupt.
type unawaitedBody struct{ io.ReadCloser }

func (b unawaitedBody) Close() error {
	go b.ReadCloser.Close()
	return nil
}

func (o Options) fail(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() == nil {
		o.Log.Error("request failed", "error", err)
	}
	message := "the service did not answer"
	if o.ShowCause {
		message = err.Error()
	}
	Error(w, r, o.Name+": "+message, http.StatusBadGateway)
}

// CopyTrailers gives to, a copy of from, the announced trailers that keep accepts. As
// with any request, their values arrive when its body has been read to the end.
func CopyTrailers(to, from *http.Request, keep func(name string) bool) {
	to.Trailer = http.Header{}
	for name := range from.Trailer {
		if keep(name) {
			to.Trailer[name] = nil
		}
	}
	to.Body = &trailingBody{ReadCloser: to.Body, to: to.Trailer, from: from.Trailer}
}

type trailingBody struct {
	io.ReadCloser
	to, from http.Header
}

func (b *trailingBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err == io.EOF {
		for name := range b.to {
			b.to[name] = b.from[name]
		}
	}
	return n, err
}

// buffers are those that bodies are copied through.
type buffers struct{ pool sync.Pool }

type buffer = [32 << 10]byte

func (b *buffers) Get() []byte {
	if kept, ok := b.pool.Get().(*buffer); ok {
		return kept[:]
	}
	return new(buffer)[:]
}

func (b *buffers) Put(used []byte) { b.pool.Put((*buffer)(used)) }
