package workload

import (
	"io"
	"maps"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
)

// send sends a request to the service.
func (t *Transport) send(request *http.Request) (*http.Response, error) {
	response, resent, err := t.attempt(request, request.Body)
	if err != nil || !resent || !relay.IsUnauthorized(response) {
		return response, err
	}
	// The service has refused a presentation that it had seen, so it gets a new one.
	body, ok := rewind(request)
	if !ok {
		return response, nil
	}
	closeBody(response.Body)
	response, _, err = t.attempt(request, body)
	return response, err
}

// attempt hands a request to Base once.
//
// When a kept connection breaks, net/http sends an idempotent request again by itself,
// though the service may have used the presentation up. The only sign is that it takes
// another connection, which is before it writes the headers, so the presentation is
// replaced then. That misses if Base has copied the headers, and resent says that it may have.
func (t *Transport) attempt(request *http.Request, body io.ReadCloser) (_ *http.Response, resent bool, _ error) {
	presentation, held, err := t.present(request.Context())
	if err != nil {
		closeBody(body)
		return nil, false, err
	}
	authorization := []string{"Bearer " + presentation}
	var connections atomic.Int32
	trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) {
		if connections.Add(1) > 1 {
			next, _, _ := t.present(request.Context()) // with none, the service says 401
			authorization[0] = "Bearer " + next
		}
	}}
	// The copy is shallow, so that it shares trailers that are yet to be filled in.
	outgoing := request.WithContext(httptrace.WithClientTrace(request.Context(), trace))
	outgoing.Body, outgoing.Header = body, make(http.Header, len(request.Header)+1)
	maps.Copy(outgoing.Header, request.Header)
	outgoing.Header["Authorization"] = authorization

	response, err := t.options.Base.RoundTrip(outgoing)
	resent = connections.Load() > 1
	if err == nil && !resent && relay.IsUnauthorized(response) {
		t.source.Refused(held, response.Header.Get("WWW-Authenticate"))
	}
	return response, resent, err
}

// rewind returns a request's body from its start, if that can be had.
func rewind(request *http.Request) (io.ReadCloser, bool) {
	switch {
	case request.Body == nil || request.Body == http.NoBody:
		return request.Body, true
	case request.GetBody == nil:
		return nil, false
	}
	body, err := request.GetBody()
	return body, err == nil
}

func closeBody(body io.Closer) {
	if body != nil {
		_ = body.Close() // nothing of it is needed
	}
}
