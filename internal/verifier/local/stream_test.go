package local

import (
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A way is how a stream comes to be let in.
type way struct{ judges, singleUse bool }

var ways = map[string]way{"judged by the guard": {true, false}, "by the fallback": {false, false}, "single-use": {true, true}}

// stream starts a call, and returns a function that waits for its end and checks the cause.
func (w *world) stream(way way, c *testissuer.Credential) (g *guarded, awaitEnd func(sdjwt.Reason)) {
	if g = w.start(token, way.judges); way.judges {
		g.caughtUp()
	}
	l := g.dial()
	presentation := l.prove(c)
	if way.singleUse {
		presentation = c.Present()
	}
	response := l.open("GET /stream", presentation) //nolint:bodyclose // its connection is closed with the test
	if response.StatusCode != http.StatusOK {
		w.Fatal(response.Status)
	}
	return g, func(want sdjwt.Reason) {
		w.Helper()
		must(w, l.SetReadDeadline(time.Now().Add(time.Minute)))
		if _, err := io.ReadAll(response.Body); errors.Is(err, os.ErrDeadlineExceeded) {
			w.Fatal("the stream goes on")
		}
		if cause := <-g.ended; !strings.Contains(cause.Error(), string(want)+": ") {
			w.Errorf("the cause is %q, want %s", cause, want)
		}
	}
}

func TestAStreamEndsWithItsRightToRun(t *testing.T) {
	t.Parallel()
	for name, way := range ways {
		for want, withdraw := range map[sdjwt.Reason]func(*world, *testissuer.Credential){
			sdjwt.Revoked:       func(w *world, c *testissuer.Credential) { w.setStatus(c, statuslist.Revoked) },
			sdjwt.PolicyInvalid: func(w *world, _ *testissuer.Credential) { w.Policies.Delete(policyName) },
		} {
			t.Run(name+", "+string(want), func(t *testing.T) {
				w := newWorld(t)
				credential := w.corp.Issue(testissuer.Claims())
				_, awaitEnd := w.stream(way, credential)
				withdraw(w, credential)
				awaitEnd(want)
			})
		}
	}
}

func TestAStreamThatAuditLetInEndsWithAudit(t *testing.T) {
	t.Parallel()
	for name, way := range ways {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, func(s *spec) { s.Mode = v1alpha1.ModeAudit })
			expired := w.corp.Issue(testissuer.Claims())
			w.clock.Advance(2 * time.Hour) // which ends no stream that has passed
			_, awaitEnd := w.stream(way, expired)
			w.setPolicy(w.replica)
			awaitEnd(sdjwt.Malformed)
		})
	}
}

// The cause of the end shows that nothing before it ended the stream.
func TestAStreamOutlastsItsTokenAndTheVerifier(t *testing.T) {
	t.Parallel()
	for name, way := range ways {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			g, awaitEnd := w.stream(way, w.corp.Issue(testissuer.Claims(), func(o *sdjwt.IssueOptions) { o.ExpiresAt = w.clock.Now().Add(time.Second) }))
			w.setPolicy(w.replica, func(s *spec) { s.Leeway = "0s" })
			w.clock.Advance(time.Second)
			w.setList(w.replica)
			if way.judges {
				g.caughtUp()
			}
			w.turnTo(away)
			if !way.judges || way.singleUse {
				w.await(&w.fellBack, w.fellBack.Load()+1)
			} else {
				w.awaitTries()
			}
			w.turnTo(w.replica)
			w.setPolicy(w.replica, func(s *spec) { s.Rule = "request.path != '/stream'" })
			awaitEnd(sdjwt.RuleFailed)
		})
	}
}
