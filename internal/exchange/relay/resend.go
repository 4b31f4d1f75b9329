package relay

import (
	"errors"
	"net/http"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
)

// The first tries of a call follow each other at once, since a connection that was closing is
// the usual cause. The rest take about three seconds, in which a Service drops a pod that ends.
const (
	quickTries = 3
	maxTries   = 12
	firstPause = 25 * time.Millisecond
	maxPause   = time.Second
	// patience bounds the tries that each take long, such as those to a node that has vanished.
	patience = 15 * time.Second
)

// Unseen is the failure of a try that no application has seen.
type Unseen struct {
	Err error
	// Lasting says that another try would fail too.
	Lasting bool
}

func (u *Unseen) Error() string { return u.Err.Error() }
func (u *Unseen) Unwrap() error { return u.Err }

// Resend calls try, and again for as long as it fails with [*Unseen] and the body can be had
// from its start. No other call is ever sent twice. try may return an answer beside that error,
// and the caller gets it if there is no further try.
func Resend(r *http.Request, try func(*http.Request) (*http.Response, error)) (*http.Response, error) {
	bodies, started := newRewinder(r), time.Now()
	defer bodies.finish()
	next := bodies.first()
	for tries := 1; ; tries++ {
		response, err := try(next)
		unseen, again := errors.AsType[*Unseen](err)
		if again = again && !unseen.Lasting && tries < maxTries && time.Since(started) < patience; again {
			next, again = bodies.rewind()
		}
		if again && tries >= quickTries && backoff.Sleep(r.Context(), backoff.Pause(tries-quickTries+1, firstPause, maxPause)) != nil {
			CloseBody(next)
			again = false
		}
		switch {
		case response != nil && !again:
			return response, nil
		case !again:
			return nil, err
		case response != nil:
			_ = response.Body.Close() // the next try's answer takes its place
		}
		CallOf(r).Resends++
	}
}

// A rewinder gives each try a request with the whole body.
type rewinder interface {
	first() *http.Request
	rewind() (*http.Request, bool)
	// finish says that there is no further try.
	finish()
}

func newRewinder(r *http.Request) rewinder {
	if r.Body == nil || r.Body == http.NoBody || r.GetBody != nil {
		return rewindable{r}
	}
	return keepBody(r)
}

// A rewindable request has no body, or can give it anew.
type rewindable struct{ *http.Request }

func (r rewindable) first() *http.Request { return r.Request }
func (rewindable) finish()                {}

func (r rewindable) rewind() (_ *http.Request, ok bool) {
	again := *r.Request
	if r.GetBody != nil {
		var err error
		if again.Body, err = r.GetBody(); err != nil {
			return nil, false
		}
	}
	return &again, true
}

// CloseBody closes the body of a request that is not sent, as a transport must.
func CloseBody(r *http.Request) {
	if r.Body != nil {
		_ = r.Body.Close() // nothing of it is needed
	}
}
