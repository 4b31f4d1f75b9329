package cli

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/origin"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	fetchTimeout = 15 * time.Second
	maxRedirects = 3
)

// A listSource gives signed status lists, and the time to check them at.
type listSource struct {
	get    func(ctx context.Context, uri string) (string, error)
	window func() (time.Time, time.Duration)
}

// listSource reads --status-list now, so that a wrong call shows whatever the token is.
func (v *verify) listSource(transport http.RoundTripper) (listSource, error) {
	if v.listFile == "" {
		// A fetched list tells today's status, whatever --at says.
		return listSource{window: v.presentWindow, get: func(ctx context.Context, uri string) (string, error) {
			text, err := fetchList(ctx, transport, uri)
			if err != nil {
				return "", explainFetch(uri, err)
			}
			return text, nil
		}}, nil
	}
	data, err := shell.Load(v.Env, "--status-list", v.listFile, func(data []byte) ([]byte, error) { return data, nil })
	return listSource{window: v.window, get: func(context.Context, string) (string, error) {
		text, err := userfile.Token(data)
		if err != nil {
			return "", sdjwt.StatusUnknown.Errorf("%s does not hold one signed status list", v.listFile)
		}
		return text, nil
	}}, err
}

func explainFetch(uri string, err error) error {
	hint := "if you can get the list in another way, give it with --status-list"
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		hint = caFileHint
	}
	if request, ok := errors.AsType[*url.Error](err); ok {
		err = request.Err
	}
	return shell.Hint(sdjwt.StatusUnknown.Errorf("fetching the status list %s: %v", uri, err), hint)
}

func fetchList(ctx context.Context, transport http.RoundTripper, uri string) (string, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, uri, nil)
	if err == nil {
		err = checkHop(request, nil)
	}
	if err != nil {
		return "", err
	}
	request.Header.Set("Accept", statuslist.MediaType)
	client := &http.Client{Transport: transport, Timeout: fetchTimeout, CheckRedirect: checkHop}
	response, err := client.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("the server answered %d", response.StatusCode)
	}
	body, err := userfile.ReadAll(response.Body)
	return strings.TrimSpace(string(body)), err
}

// checkHop judges the first request, and each redirect after those in via.
func checkHop(request *http.Request, via []*http.Request) error {
	switch {
	case len(via) > maxRedirects:
		return fmt.Errorf("it is past the limit of %d redirects", maxRedirects)
	case request.URL.Scheme == "https":
		return nil
	case len(via) > 0 && via[len(via)-1].URL.Scheme == "https":
		return errors.New("a redirect leads away from HTTPS")
	case request.URL.Scheme != "http" || !origin.IsLoopback(request.URL.Hostname()):
		return errors.New("it must be HTTPS, or plain HTTP on loopback")
	}
	return nil
}
