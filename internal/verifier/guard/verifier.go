package guard

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	// verdictTimeout leaves the verifier time to be replaced, or to fetch an outside issuer's keys.
	verdictTimeout = 10 * time.Second
	// firstPatience is how long a verifier may be silent before another is asked. It doubles each time.
	firstPatience = 1500 * time.Millisecond
	// Tries that fail at once are from firstPause to maxPause apart.
	firstPause, maxPause = 10 * time.Millisecond, 500 * time.Millisecond
	// namesTimeout ends within the second that the kubelet gives a probe.
	namesTimeout = 500 * time.Millisecond
	// maxAnswer leaves room for the claims of the largest token to be escaped.
	maxAnswer = 8 * sdjwt.MaxTokenSize
)

var refusalStatuses = []int{http.StatusUnauthorized, http.StatusForbidden, http.StatusServiceUnavailable}

// verifier is the one that a policy's Secret names.
type verifier struct {
	route *mount.Follower[*route]
	// names holds the headers that the last answer named, each with an empty value.
	names   atomic.Pointer[guardapi.Answer]
	refresh rate.Sometimes
}

func newVerifier(dir string) (*verifier, error) {
	v := &verifier{route: followRoute(dir), refresh: rate.Sometimes{Interval: time.Second}}
	_, err := v.route.Current(time.Now())
	return v, err
}

// judge returns an answer that allows the call, or a refusal, or why there is neither.
func (v *verifier) judge(r *http.Request, wantClaims bool) (guardapi.Answer, *refusal, error) {
	call := describe(r, wantClaims)
	if presentation := guardapi.Presentation(r.Header); presentation != "" {
		call.Set("Authorization", "Bearer "+presentation)
	}
	return v.verdict(r.Context(), guardapi.Prefix, func() http.Header { return call })
}

// describe returns the headers that tell the verifier of a call, but for its presentation.
func describe(r *http.Request, wantClaims bool) http.Header {
	call := http.Header{guardapi.MethodHeader: {r.Method}, guardapi.PathHeader: {pathOf(r)}, guardapi.CallHeader: {rand.Text()}}
	if peer, _, err := net.SplitHostPort(r.RemoteAddr); err == nil {
		call[guardapi.PeerHeader] = []string{peer}
	}
	if wantClaims {
		call[guardapi.ClaimsHeader] = []string{"true"}
	}
	return call
}

// overtaken takes the place of Replayed for a call that had to wait. A new verifier with no
// shared store refuses what was signed before its start, and an older release takes the
// guard's second try for a replay. The challenge tells a proxy that a new presentation will do.
var overtaken = refusal{
	status: http.StatusServiceUnavailable, Reason: sdjwt.Unavailable,
	Message:   "the verifier was away, and cannot tell whether the presentation was used; make a new one",
	challenge: `Bearer error="invalid_token", error_description="Replayed"`,
}

// verdict asks at the route with this prefix until a verifier answers, for verdictTimeout at most.
func (v *verifier) verdict(ctx context.Context, prefix string, call func() http.Header) (guardapi.Answer, *refusal, error) {
	giveUp, patience := time.Now().Add(verdictTimeout), firstPatience
	for failures := 0; ; failures++ {
		try, cancel := context.WithTimeout(ctx, min(patience, time.Until(giveUp)))
		answer, refused, err := v.ask(try, http.MethodPost, prefix, call())
		silent := try.Err() != nil && ctx.Err() == nil
		cancel()
		switch {
		case refused != nil && refused.Reason == sdjwt.Replayed && failures > 0:
			return answer, new(overtaken), nil
		case err == nil && refused == nil && !answer.Allow:
			return answer, nil, errors.New("the verifier answered 200 without allowing the call")
		case !errors.Is(err, errAway):
			return answer, refused, err
		case silent:
			patience *= 2
			v.dropConnections()
		}
		pause := backoff.Pause(failures+1, firstPause, maxPause)
		if time.Until(giveUp) <= pause || backoff.Sleep(ctx, pause) != nil {
			return answer, nil, err
		}
	}
}

// dropConnections makes the next try dial, since the idle connections may all lead to a replica that is frozen.
func (v *verifier) dropConnections() {
	if route, err := v.route.Current(time.Now()); err == nil {
		route.transport.CloseIdleConnections()
	}
}

// mappedHeaders returns an answer that only names the policy's headers: those that its Secret or its
// bundle lists, and those that the verifier last named, which may be newer than the mount. Only without
// such a list does it wait for the verifier, and the headers are nil if that has never said.
func (v *verifier) mappedHeaders(ctx context.Context, bundled map[string]string) guardapi.Answer {
	mapped := bundled
	if route, err := v.route.Current(time.Now()); err == nil && route.mapped != nil {
		mapped = maps.Clone(route.mapped)
		maps.Copy(mapped, bundled)
	}
	if mapped != nil {
		v.refresh.Do(func() { go v.askForNames(context.WithoutCancel(ctx)) })
	} else {
		v.askForNames(ctx)
	}
	if named := v.names.Load(); named != nil && mapped == nil {
		return *named
	} else if named != nil {
		maps.Copy(mapped, named.Headers)
	}
	return guardapi.Answer{Headers: mapped}
}

func (v *verifier) askForNames(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, namesTimeout)
	defer cancel()
	_, _, _ = v.ask(ctx, http.MethodGet, guardapi.Prefix, http.Header{}) // an answer leaves its names
}

func (v *verifier) noteNames(headers map[string]string) {
	anyValues := func(string, string) bool { return true }
	if known := v.names.Load(); known != nil && maps.EqualFunc(known.Headers, headers, anyValues) {
		return
	}
	names := make(map[string]string, len(headers))
	for name := range headers {
		names[name] = ""
	}
	v.names.Store(&guardapi.Answer{Headers: names})
}

// errAway marks a failure that another try, or another replica, may not have.
var errAway = errors.New("the verifier did not answer")

// errNoRoute marks a 404 that does not speak of the policy.
var errNoRoute = errors.New("the verifier lacks the route")

func (v *verifier) ask(ctx context.Context, method, prefix string, header http.Header) (answer guardapi.Answer, _ *refusal, _ error) {
	route, err := v.route.Current(time.Now())
	if err != nil {
		return answer, nil, err
	}
	// With no client there are no redirects, which would take the presentation elsewhere.
	request := &http.Request{Method: method, URL: route.url(prefix), Header: header}
	response, err := route.transport.RoundTrip(request.WithContext(ctx))
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return answer, nil, fmt.Errorf("the verifier at %s: %w", request.URL, err)
	} else if err != nil {
		return answer, nil, fmt.Errorf("%w at %s: %w", errAway, request.URL, err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer))
	if err != nil {
		return answer, nil, fmt.Errorf("%w whole at %s: %w", errAway, request.URL, err)
	}
	if response.StatusCode != http.StatusOK {
		refused, err := refusalIn(response, body)
		return answer, refused, err
	}
	if json.Unmarshal(body, &answer) != nil || answer.Headers == nil {
		return answer, nil, fmt.Errorf("what answers at %s is no verifier", request.URL)
	}
	v.noteNames(answer.Headers)
	return answer, nil, nil
}

func refusalIn(response *http.Response, body []byte) (*refusal, error) {
	refused := &refusal{status: response.StatusCode, challenge: response.Header.Get("WWW-Authenticate")}
	isVerdict := json.Unmarshal(body, refused) == nil && refused.Reason != "" && slices.Contains(refusalStatuses, refused.status)
	if isVerdict && refused.Message != guardapi.NotReady && refused.Message != guardapi.Behind {
		return refused, nil
	}
	err := fmt.Errorf("%s answered %s: %.200s", response.Request.URL, response.Status, refused.Message)
	switch {
	case refused.status >= http.StatusBadGateway && refused.status <= http.StatusGatewayTimeout: // it is starting or behind, or a proxy finds no replica
		err = fmt.Errorf("%w: %w", errAway, err)
	case refused.status == http.StatusNotFound && refused.Message == "":
		err = fmt.Errorf("%w: %w", errNoRoute, err)
	}
	return nil, err
}
