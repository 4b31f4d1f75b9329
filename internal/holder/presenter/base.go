package presenter

import (
	"net/http"
	"net/http/httptrace"
	"sync/atomic"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// tryOverBase hands a request to a program's own transport, with a single-use proof.
//
// When a kept connection breaks, net/http sends an idempotent request again by itself, as it
// would without us, though the service may have used the presentation up. The only sign is that
// it takes another connection, which is before it writes the headers, so the presentation is
// replaced then. That misses if Base has copied the headers, and the service then refuses
// it as replayed.
func (t *Transport) tryOverBase(out *try) (_ *http.Response, err error) {
	if out.presentation, err = t.sign(out.held, ""); err != nil {
		relay.CloseBody(out.Request)
		return nil, err
	}
	name, value := t.header(out.presentation)
	values := []string{value}
	out.Header[name] = values
	var connections atomic.Int32
	trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) {
		if connections.Add(1) > 1 {
			out.presentation, _ = t.sign(out.held, "") // with none, the service says 401
			_, values[0] = t.header(out.presentation)
		}
	}}
	response, err := t.Base.RoundTrip(out.WithContext(httptrace.WithClientTrace(out.Context(), trace)))
	if err == nil && connections.Load() > 1 && holder.Names(response.Header.Get("WWW-Authenticate"), sdjwt.Replayed) &&
		response.Header.Get(guardapi.MarkHeader) != guardapi.PassedOn {
		delete(response.Header, guardapi.MarkHeader)
		return response, &relay.Unseen{Err: sdjwt.Replayed}
	}
	return response, err
}
