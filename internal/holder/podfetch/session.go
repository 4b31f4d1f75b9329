package podfetch

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	// dialTimeout is short, since a Service may still point at a controller that is gone.
	dialTimeout   = 3 * time.Second
	maxAnswerSize = 2 * sdjwt.MaxTokenSize
	maxRetryAfter = time.Hour
)

// A session is the requests of one fetch. They share a connection, and so reach one replica.
type session struct {
	*folder
	client *http.Client
}

// newSession uses no proxy, and follows no redirect.
func newSession(f *folder) *session {
	return &session{f, &http.Client{
		Transport: &http.Transport{
			DialContext:     (&net.Dialer{Timeout: dialTimeout}).DialContext,
			TLSClientConfig: &tls.Config{RootCAs: f.roots, MinVersion: tls.VersionTLS12},
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

func (s *session) get(ctx context.Context, address string, answer any) error {
	return s.do(ctx, http.MethodGet, address, http.Header{}, nil, answer)
}

func (s *session) postForm(ctx context.Context, address string, form url.Values, answer any) error {
	return s.do(ctx, http.MethodPost, address, http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}, []byte(form.Encode()), answer)
}

func (s *session) postJSON(ctx context.Context, address, accessToken string, request, answer any) error {
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	return s.do(ctx, http.MethodPost, address, http.Header{"Content-Type": {"application/json"}, "Authorization": {"Bearer " + accessToken}}, body, answer)
}

// do makes every request, so that none leaves the token's audience.
func (s *session) do(ctx context.Context, method, address string, header http.Header, body []byte, answer any) error {
	target, err := s.locate("an endpoint in its metadata", address)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, method, target.String(), bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header = header
	header.Set("Accept", "application/json")
	response, err := s.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerSize))
	switch {
	case err != nil:
		return err
	case response.StatusCode != http.StatusOK:
		return s.refusalIn(response, text)
	case json.Unmarshal(text, answer) != nil:
		return fmt.Errorf("the answer from %s is not the JSON that OpenID4VCI describes", target.EscapedPath())
	}
	return nil
}

// refusalIn returns an error that is safe to print, whatever the server has written.
func (s *session) refusalIn(response *http.Response, body []byte) *vci.Error {
	refusal := new(vci.Error)
	if json.Unmarshal(body, refusal) != nil || refusal.Code == "" {
		refusal = &vci.Error{Code: vci.TemporarilyUnavailable, Description: fmt.Sprintf("the answer has the status %d", response.StatusCode)}
		if response.StatusCode/100 == 3 {
			refusal.Description += ", and no redirect is followed"
		}
	}
	clean := func(text string) string {
		return fmt.Sprintf("%.1024s", vci.Printable(strings.ReplaceAll(text, s.token, "(the token)")))
	}
	seconds, _ := strconv.ParseUint(response.Header.Get("Retry-After"), 10, 31) // without it the usual pause holds
	return &vci.Error{
		Code: vci.Code(clean(string(refusal.Code))), Description: clean(refusal.Description),
		RetryAfter: min(time.Duration(seconds)*time.Second, maxRetryAfter),
	}
}
