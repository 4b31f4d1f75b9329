// Package relay passes calls on to one service: HTTP/1.1, HTTP/2, gRPC and WebSocket,
// with bodies that stream. The caller's proxy and the service's guard both stand on it.
//
// A [Server] takes calls, the handler from [New] passes them on, and an [Upstream] has the
// connections to the service. [Resend] is the one place where a call is sent again.
package relay

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/requestpath"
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
	// KeepHost gives the service the caller's Host header, in place of the upstream's host.
	KeepHost bool
	// Rewrite, if set, has the last word on a request.
	Rewrite func(*httputil.ProxyRequest)
	// ModifyResponse, if set, has the last word on an answer.
	ModifyResponse func(*http.Response)
	// Unanswered, if set, may add headers to the relay's own answer to a call that has failed or was cut.
	Unanswered func(http.ResponseWriter, *http.Request, error)
	// ShowCause tells the caller why a call failed, and not only the log.
	ShowCause bool
}

// A Cut is a cause to cancel a request's context with. It tells the caller why
// the call ends: as its answer if it has none yet, and otherwise as gRPC's status.
type Cut struct {
	Status  int
	Message string
}

func (c Cut) Error() string { return c.Message }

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
		} else {
			plain.ServeHTTP(w, r)
		}
	})
}

func (o Options) rewrite(r *httputil.ProxyRequest) {
	// The query keeps the parameters that Go cannot parse. A space can come in HTTP/2, and
	// would end the target in HTTP/1.1.
	r.Out.URL.RawQuery = strings.ReplaceAll(r.In.URL.RawQuery, " ", "%20")
	r.SetURL(o.Upstream)
	requestpath.Set(r.Out.URL, o.prefix()+requestpath.Sent(r.In.URL))
	if o.KeepHost {
		r.Out.Host = r.In.Host
	}
	// Other upgrades, such as to h2c or TLS, are offers about the caller's own connection.
	// Passed on, one would open a tunnel whose requests are neither signed nor checked.
	if !IsWebSocket(r.Out) {
		r.Out.Header.Del("Connection")
		r.Out.Header.Del("Upgrade")
	}
	if r.Out.Body != nil && r.In.Trailer != nil {
		// Their values arrive in the caller's own map, when the body has been read.
		r.Out.Trailer, r.Out.ContentLength, r.Out.TransferEncoding = r.In.Trailer, -1, []string{"chunked"}
	}
	if o.Rewrite != nil {
		o.Rewrite(r)
	}
}

// prefix is the upstream's path, which goes before each request's.
func (o Options) prefix() string { return strings.TrimSuffix(requestpath.Sent(o.Upstream), "/") }

// IsWebSocket reports whether a request offers an upgrade to WebSocket, and no other.
func IsWebSocket(r *http.Request) bool {
	offers := r.Header["Upgrade"]
	return len(offers) == 1 && strings.EqualFold(offers[0], "websocket")
}

func (o Options) modifyResponse(response *http.Response) error {
	if location := response.Header["Location"]; len(location) == 1 {
		location[0] = o.leadBack(location[0], response.Request)
	}
	if len(response.Trailer) > 0 { // HTTP/2 can have both, and HTTP/1.1 has trailers only after chunks
		delete(response.Header, "Content-Length")
	}
	if IsGRPC(response.Request) {
		response.Body = &grpcBody{response.Body, response, o.Name}
	}
	if o.ModifyResponse != nil {
		o.ModifyResponse(response)
	}
	return nil
}

func (o Options) fail(w http.ResponseWriter, r *http.Request, err error) {
	if CallOf(r).Verdict = Failed; r.Context().Err() != nil {
		CallOf(r).Verdict = Canceled
	}
	if o.Unanswered != nil {
		o.Unanswered(w, r, err)
	}
	if cut, ok := errors.AsType[Cut](context.Cause(r.Context())); ok {
		Error(w, r, cut.Message, cut.Status)
		return
	}
	if r.Context().Err() == nil {
		o.Log.Error("request failed", "error", err)
	}
	message := "the service did not answer"
	if o.ShowCause {
		message = err.Error()
	}
	Error(w, r, o.Name+": "+message, http.StatusBadGateway)
}
