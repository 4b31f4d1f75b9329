package cli

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A stubNetwork sends nothing. It answers the first request with a redirect if it
// has one, and records whether the next has a deadline.
type stubNetwork struct {
	redirect string
	bounded  bool
}

var errSent = errors.New("it would be sent")

func (n *stubNetwork) RoundTrip(r *http.Request) (*http.Response, error) {
	if n.redirect != "" && r.Response == nil {
		return &http.Response{StatusCode: http.StatusFound, Header: http.Header{"Location": {n.redirect}}, Body: http.NoBody}, nil
	}
	deadline, ok := r.Context().Deadline()
	n.bounded = ok && time.Until(deadline) <= fetchTimeout
	return nil, errSent
}

func TestAListIsFetchedOverHTTPSOrOnLoopbackWithADeadline(t *testing.T) {
	for uri, allowed := range map[string]bool{
		"https://issuer.example/1": true, "http://127.0.0.1:8080/1": true, "http://localhost/1": true, "http://[::1]/1": true,
		"http://issuer.example/1": false, "http://localhost.example/1": false, "http://localhost@issuer.example/1": false, "ftp://localhost/1": false,
	} {
		for start, network := range map[string]*stubNetwork{uri: {}, "http://localhost/first": {redirect: uri}} {
			_, err := fetchList(context.Background(), network, start)
			if errors.Is(err, errSent) != allowed || network.bounded != allowed || !allowed && !strings.Contains(err.Error(), "must be HTTPS") {
				t.Errorf("%s from %s: %v; with a deadline: %t", uri, start, err, network.bounded)
			}
		}
	}
}

func TestATreeInColourMarksWhatIsDisclosed(t *testing.T) {
	outline := &sdjwt.Outline{Payload: sdjwt.Part{Parts: []sdjwt.Part{{Name: "team", Value: "shop", Disclosed: true}}}}
	if got := (&tree{colour: true}).draw(&report{Outline: *outline}); !strings.Contains(got, "team: \"shop\"  \x1b[32mdisclosed\x1b[0m\n") {
		t.Errorf("%q", got)
	}
}
