// Package presenter adds a presentation to each call to one service. It is behind both
// sdjwt proxy and workload.Transport.
package presenter

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// ErrConnectionProof says that the other end cannot take a proof that is bound to the connection.
var ErrConnectionProof = errors.New("the service takes no proof that is bound to the connection")

// useSingleUse names the setting in each of its three spellings.
const useSingleUse = "use single-use proofs (proof: SingleUse, --proof single-use, or workload.SingleUse)"

// A Transport is safe for concurrent use.
type Transport struct {
	Source   holder.Source
	Audience string
	Disclose []string
	// KeepAuthorization sends the presentation in its own header.
	KeepAuthorization bool
	// ConnectionProof binds presentations to their connection. Base must then be a [*relay.Upstream].
	ConnectionProof bool
	Base            http.RoundTripper
	Now             func() time.Time
}

// Present returns a single-use presentation.
func (t *Transport) Present(ctx context.Context) (string, error) {
	held, err := t.Source.Current(ctx, t.Now())
	if err != nil {
		return "", err
	}
	return t.sign(held, "")
}

// sign reads the clock itself, since the credential or a connection may have taken long.
func (t *Transport) sign(held *holder.Holding, nonce string) (string, error) {
	o := sdjwt.PresentOptions{Disclose: t.Disclose}
	if held.Key != nil {
		o.Key, o.Audience, o.Nonce, o.Now = held.Key, t.Audience, nonce, t.Now()
	}
	return held.Credential.Present(o)
}

// signFor returns a presentation that may go out on this connection, and on no other.
func (t *Transport) signFor(held *holder.Holding, c *relay.Conn) (string, error) {
	if !t.ConnectionProof {
		return t.sign(held, "")
	}
	return c.Memo(held.Token, func() (string, error) {
		nonce, err := guardapi.ConnectionNonce(c.TLS)
		if err != nil {
			return "", fmt.Errorf("%w: %w; have it serve that, or %s", ErrConnectionProof, err, useSingleUse)
		}
		return t.sign(held, nonce)
	})
}

// RoundTrip sends a copy of the request, and again while no application has seen it.
func (t *Transport) RoundTrip(request *http.Request) (*http.Response, error) {
	return relay.Resend(request, t.try)
}

// A try is one sending of a call.
type try struct {
	*http.Request
	held         *holder.Holding
	presentation string
}

func (t *Transport) try(request *http.Request) (response *http.Response, err error) {
	// The copy is shallow, so that it shares trailers that are yet to be filled in.
	out := &try{Request: new(*request)}
	if out.held, err = t.Source.Current(request.Context(), t.Now()); err != nil {
		relay.CloseBody(request)
		return nil, err
	}
	out.Header = make(http.Header, len(request.Header)+1)
	maps.Copy(out.Header, request.Header)
	for name := range out.Header { // a guard would read it before ours
		if http.CanonicalHeaderKey(name) == guardapi.PresentationHeader {
			delete(out.Header, name)
		}
	}
	if upstream, ok := t.Base.(*relay.Upstream); ok {
		response, err = upstream.Try(out.Request, func(c *relay.Conn) (err error) {
			out.presentation, err = t.signFor(out.held, c)
			name, value := t.header(out.presentation)
			out.Header[name] = []string{value}
			return err
		})
	} else {
		response, err = t.tryOverBase(out)
	}
	if err != nil {
		return response, err
	}
	return t.read(response, out)
}

func (t *Transport) header(presentation string) (name, value string) {
	if t.KeepAuthorization {
		return guardapi.PresentationHeader, presentation
	}
	return "Authorization", "Bearer " + presentation
}

// read takes the guard's mark out of an answer, and returns [*relay.Unseen] beside the answer
// if another try could fare better.
func (t *Transport) read(response *http.Response, sent *try) (*http.Response, error) {
	reason, refused := guardapi.NotPassedOn(response.Header, sent.presentation)
	passedOn := response.Header.Get(guardapi.MarkHeader) == guardapi.PassedOn
	delete(response.Header, guardapi.MarkHeader)
	call, challenge := relay.CallOf(sent.Request), response.Header.Get("WWW-Authenticate")
	if call.Verdict = relay.Passed; refused {
		call.Verdict = string(reason)
	}
	// An older guard or an ingress gives no mark, and the credential may be at fault all the same.
	stale := relay.IsUnauthorized(response) && !passedOn && holder.BlamesCredential(challenge)
	if stale {
		t.Source.Refused(sent.held)
	}

	switch {
	case !refused && !passedOn && t.ConnectionProof && sent.held.Key != nil && relay.IsUnauthorized(response):
		_ = response.Body.Close() // it cannot say what the caller has to change
		return nil, fmt.Errorf("%w: it answered 401, and is an older guard, an ingress or no guard at all; %s, "+
			"and the header Authorization if it reads no other", ErrConnectionProof, useSingleUse)
	case !refused:
		return response, nil
	case reason == guardapi.Undelivered: // its pod is ending, and kept connections lead there too
		t.CloseIdleConnections()
	case holder.Names(challenge, sdjwt.Replayed): // a replay store has just begun, and cannot know earlier proofs
	case stale && t.Source.HasNewer(sent.Context(), sent.held, t.Now()):
	default:
		return response, nil
	}
	return response, &relay.Unseen{Err: reason}
}

// CloseIdleConnections passes [http.Client.CloseIdleConnections] on to Base.
func (t *Transport) CloseIdleConnections() { (&http.Client{Transport: t.Base}).CloseIdleConnections() }
