package guard

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var (
	// ErrNoBundles reports a verifier that answers, and has neither bundles nor the fallback for this guard.
	ErrNoBundles = errors.New("the verifier, or the controller that wrote the policy's Secret, is of a release without bundles")
	// ErrWrongToken reports a verifier that knows the policy by another token.
	ErrWrongToken = errors.New("the verifier refuses the bundle.token of the policy's Secret; the kubelet may have yet to update it")

	errNewRoute = errors.New("the policy's Secret names another verifier, policy or CA")
)

// noFallback must not turn into a call of the single-use route, where an older verifier would take the
// proof from any connection.
var noFallback = refusal{
	status: http.StatusServiceUnavailable, Reason: sdjwt.Unavailable,
	Message: "the operator is too old for a proof that is bound to a connection; upgrade it, or " + guardapi.UseSingleUse,
}

// entitled returns the headers that every request behind the policy's token has.
func (r *route) entitled(position string) http.Header {
	return http.Header{"Authorization": {"Bearer " + r.token}, guardapi.RevisionHeader: {position}}
}

// OpenBundle asks for the stream of the policy's bundle, from a verifier that has reached this position.
func (g *Guard) OpenBundle(ctx context.Context, position string) (io.ReadCloser, error) {
	route, err := g.verifier.route.Current(time.Now())
	if err != nil {
		return nil, err
	}
	// No connection is kept, so that the next try can reach another replica.
	request := &http.Request{Method: http.MethodGet, URL: route.url(guardapi.BundlePrefix), Header: route.entitled(position), Close: true}
	response, err := route.transport.RoundTrip(request.WithContext(ctx))
	if err != nil {
		return nil, fmt.Errorf("%w at %s: %w", errAway, request.URL, err)
	}
	if response.StatusCode == http.StatusOK {
		return &bundleStream{response.Body, g.verifier, route.settings}, nil
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(io.LimitReader(response.Body, maxAnswer)) // the status says enough
	refused, err := refusalIn(response, body)
	switch {
	case refused != nil:
		return nil, errors.New(refused.Message)
	case errors.Is(err, errNoRoute), response.StatusCode == http.StatusUnauthorized && route.token == "":
		return nil, ErrNoBundles
	case response.StatusCode == http.StatusUnauthorized:
		return nil, ErrWrongToken
	}
	return nil, err
}

// A bundleStream does not outlive the trust in its verifier. A new token alone does not end it,
// since the verifier may not know that one yet.
type bundleStream struct {
	io.ReadCloser
	verifier *verifier
	settings settings
}

func (s *bundleStream) Read(p []byte) (int, error) {
	if route, err := s.verifier.route.Current(time.Now()); err == nil && route.settings != s.settings {
		return 0, errNewRoute
	}
	return s.ReadCloser.Read(p)
}

// fallBack asks the verifier about a proof that is bound to a connection. It copies no header of the
// caller's, so the nonce is the guard's own word.
func (v *verifier) fallBack(r *http.Request, call Call, nonce string, position func() string) (answer guardapi.Answer, refused *refusal, _ error) {
	route, err := v.route.Current(time.Now())
	if err != nil {
		return answer, nil, err
	}
	if route.token == "" {
		return answer, new(noFallback), nil
	}
	answer, refused, err = v.verdict(r.Context(), guardapi.FallbackPrefix, func() http.Header {
		header := describe(r, call.WantClaims)
		maps.Copy(header, route.entitled(position()))
		header[guardapi.PresentationHeader], header[guardapi.NonceHeader] = []string{call.Presentation}, []string{nonce}
		return header
	})
	if errors.Is(err, errNoRoute) {
		return answer, new(noFallback), nil
	}
	return answer, refused, err
}

// recheck returns the verifier's refusal of a running call. No answer is no refusal.
func (v *verifier) recheck(ctx context.Context, call Call, position string) *refusal {
	route, err := v.route.Current(time.Now())
	if err != nil || route.token == "" {
		return nil
	}
	header := route.entitled(position)
	header[guardapi.PresentationHeader], header[guardapi.RunningHeader] = []string{call.Presentation}, []string{"true"}
	header[guardapi.MethodHeader], header[guardapi.PathHeader] = []string{call.Method}, []string{call.Path}
	ctx, cancel := context.WithTimeout(ctx, recheckInterval)
	defer cancel()
	if _, refused, _ := v.ask(ctx, http.MethodPost, guardapi.FallbackPrefix, header); refused != nil && refused.Reason != sdjwt.Unavailable {
		return refused
	}
	return nil
}
