package guard

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	// verdictTimeout leaves the verifier time to fetch an outside issuer's keys.
	verdictTimeout = 10 * time.Second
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
	names atomic.Pointer[guardapi.Answer]
}

func newVerifier(dir string) (*verifier, error) {
	v := &verifier{route: followRoute(dir)}
	_, err := v.route.Current(time.Now())
	return v, err
}

// judge returns an answer that allows the call, or a refusal, or why there is neither.
func (v *verifier) judge(r *http.Request, wantClaims bool) (guardapi.Answer, *refusal, error) {
	ctx, cancel := context.WithTimeout(r.Context(), verdictTimeout)
	defer cancel()
	call := http.Header{
		"Authorization":       {"Bearer " + guardapi.Presentation(r.Header)},
		guardapi.MethodHeader: {r.Method},
		guardapi.PathHeader:   {pathOf(r)},
	}
	if wantClaims {
		call.Set(guardapi.ClaimsHeader, "true")
	}
	answer, refused, err := v.ask(ctx, http.MethodPost, call)
	if errors.Is(err, errBrokeOff) {
		// A replica that stops closes its connections, and another can answer at once.
		// If the first had used the presentation up, that is no fault of the caller's.
		first := err
		if answer, refused, err = v.ask(ctx, http.MethodPost, call); refused != nil && refused.Reason == sdjwt.Replayed {
			return answer, nil, first
		}
	}
	if err == nil && refused == nil && !answer.Allow {
		err = errors.New("the verifier answered 200 without allowing the call")
	}
	return answer, refused, err
}

// mappedHeaders returns an answer that only names the policy's headers: as they are
// now, or else as they last were. They are nil if the verifier has never said.
func (v *verifier) mappedHeaders(ctx context.Context) guardapi.Answer {
	ctx, cancel := context.WithTimeout(ctx, namesTimeout)
	defer cancel()
	_, _, _ = v.ask(ctx, http.MethodGet, http.Header{}) // an answer leaves its names
	if names := v.names.Load(); names != nil {
		return *names
	}
	return guardapi.Answer{}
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

var errBrokeOff = errors.New("the verifier did not answer")

func (v *verifier) ask(ctx context.Context, method string, header http.Header) (answer guardapi.Answer, _ *refusal, _ error) {
	route, err := v.route.Current(time.Now())
	if err != nil {
		return answer, nil, err
	}
	// With no client there are no redirects, which would take the presentation elsewhere.
	request := &http.Request{Method: method, URL: route.url, Header: header}
	response, err := route.transport.RoundTrip(request.WithContext(ctx))
	if err != nil {
		return answer, nil, fmt.Errorf("%w at %s: %w", errBrokeOff, route.url, err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer))
	if err != nil {
		return answer, nil, fmt.Errorf("%w whole at %s: %w", errBrokeOff, route.url, err)
	}
	if response.StatusCode != http.StatusOK {
		refused, err := refusalIn(response, body)
		return answer, refused, err
	}
	if json.Unmarshal(body, &answer) != nil || answer.Headers == nil {
		return answer, nil, fmt.Errorf("what answers at %s is no verifier", route.url)
	}
	v.noteNames(answer.Headers)
	return answer, nil, nil
}

func refusalIn(response *http.Response, body []byte) (*refusal, error) {
	refused := &refusal{status: response.StatusCode, challenge: response.Header.Get("WWW-Authenticate")}
	if json.Unmarshal(body, refused) != nil || refused.Reason == "" || !slices.Contains(refusalStatuses, refused.status) {
		return nil, fmt.Errorf("%s answered %s: %.200s", response.Request.URL, response.Status, refused.Message)
	}
	return refused, nil
}
