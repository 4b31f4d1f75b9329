package podfetch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	// lookInterval is how often to look at the clock and the revision.
	lookInterval = 500 * time.Millisecond
	// The pause between fetches that services cause doubles while they refuse the new tokens
	// too, since each token counts against the namespace's cap until it expires.
	firstDoubtPause = 10 * time.Second
	maxDoubtPause   = 15 * time.Minute
	// newerWait is how long a refused call waits for the credential that replaces its own.
	newerWait = 10 * time.Second
	// remindInterval is how often to log a failure that lasts.
	remindInterval = time.Minute
)

// ErrWaiting says that no credential could be fetched so far, and that fetching goes on.
var ErrWaiting = errors.New("waiting for the pod's first credential")

// A renewer fetches in the background, so that a request only waits if there is nothing to show.
type renewer struct {
	dir  string
	now  func() time.Time
	log  *slog.Logger
	stop context.CancelFunc

	state   atomic.Pointer[state]
	doubted atomic.Pointer[holder.Holding] // the last that a service found no longer good
	nudges  chan struct{}
}

// A state is the outcome of the fetches so far. It is never changed, only replaced.
type state struct {
	held    *Fetched // the last good one, or nil
	failure error    // of the last fetch
	// obsolete says that the last fetch found the folder to be no longer one to fetch by.
	obsolete bool
	doubts   doubts
	replaced chan struct{}
}

func startRenewer(ctx context.Context, dir string, now func() time.Time, log *slog.Logger) *renewer {
	r := &renewer{dir: dir, now: now, log: log, nudges: make(chan struct{}, 1)}
	r.state.Store(&state{replaced: make(chan struct{})})
	ctx, r.stop = context.WithCancel(ctx)
	go r.run(ctx)
	return r
}

func (r *renewer) run(ctx context.Context) {
	var pace pace
	ticker := time.NewTicker(lookInterval)
	defer ticker.Stop()
	for {
		if revision := revisionOf(r.dir); pace.allows(revision) {
			if cause := r.causeToFetch(revision); cause != "" {
				r.fetch(ctx, cause, revision, &pace)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-r.nudges:
		}
	}
}

// A pace keeps failures from causing a stream of fetches.
type pace struct {
	failures          int
	failedRevision    string
	retryAt, loggedAt time.Time // by real time, as load goes
}

// doubts counts the credentials in a row that were fetched because a service had refused the last.
type doubts struct {
	count int
	last  time.Time // of an attempt
}

func (d doubts) allow(now time.Time) bool {
	return now.Sub(d.last).Abs() >= backoff.Doubling(d.count, firstDoubtPause, maxDoubtPause)
}

// after returns the count after an attempt. A credential that went unrefused for long ends the row.
func (d doubts) after(fetched bool, now time.Time) doubts {
	if now.Sub(d.last).Abs() > 2*maxDoubtPause {
		d.count = 0
	}
	if d.last = now; fetched {
		d.count++
	}
	return d
}

// allows ends a pause early for a new revision, which may be the fix.
func (p *pace) allows(revision string) bool {
	return revision != p.failedRevision || !time.Now().Before(p.retryAt)
}

const causeDoubted = "a service refused it"

// causeToFetch returns "" if the credential is good as it is.
func (r *renewer) causeToFetch(revision string) string {
	s := r.state.Load()
	switch held, now := s.held, r.now(); {
	case held == nil:
		return "there was none"
	case held.revision != revision:
		return "the revision has changed"
	case !now.Before(held.RenewAt):
		return "it is time to renew"
	case r.doubted.Load() == &held.Holding && s.doubts.allow(now):
		return causeDoubted
	}
	return ""
}

func (r *renewer) fetch(ctx context.Context, cause, revision string, p *pace) {
	before, started := r.state.Load(), r.now()
	fetched, err := Fetch(ctx, r.dir, r.now)
	doubts := before.doubts
	if cause == causeDoubted {
		doubts = doubts.after(err == nil, started)
	}
	if err == nil {
		*p = pace{}
		r.log.Info("fetched a credential", "cause", cause, "expires", fetched.ExpiresAt.UTC())
	} else {
		p.failures++
		p.failedRevision, p.retryAt = revision, time.Now().Add(pauseAfter(p.failures, err))
		if ctx.Err() == nil && (time.Since(p.loggedAt) >= remindInterval || codeOf(err) != codeOf(before.failure)) {
			p.loggedAt = time.Now()
			r.warn(before.held, err)
		}
	}
	r.state.Store(&state{held: cmp.Or(fetched, before.held), failure: err, obsolete: err != nil && !Recognises(r.dir), doubts: doubts, replaced: make(chan struct{})})
	close(before.replaced)
}

func (r *renewer) warn(held *Fetched, err error) {
	if held == nil {
		r.log.Warn(ErrWaiting.Error(), "error", err)
	} else {
		r.log.Warn("cannot fetch a new credential, and goes on trying", "expires", held.ExpiresAt.UTC(), "error", err)
	}
}

func (r *renewer) nudge() {
	select {
	case r.nudges <- struct{}{}:
	default:
	}
}

// Current waits for the first credential, and for a fetch that has yet to fail.
func (r *renewer) Current(ctx context.Context, now time.Time) (*holder.Holding, error) {
	s := r.state.Load()
	if s.isGood(now) {
		return &s.held.Holding, nil
	}
	r.nudge()
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	for ; !s.isGood(now); s = r.state.Load() {
		if ctx.Err() != nil || isRefusal(s.failure) || s.held != nil && s.failure != nil {
			return nil, s.lack()
		}
		select {
		case <-s.replaced:
		case <-ctx.Done():
		}
	}
	return &s.held.Holding, nil
}

func (s *state) isGood(now time.Time) bool { return s.held != nil && now.Before(s.held.ExpiresAt) }

// lack says why there is nothing to show.
func (s *state) lack() error {
	cause := cmp.Or(s.failure, errors.New("the controller has yet to answer"))
	switch {
	case s.held != nil:
		return sdjwt.Expired.Errorf("the pod's credential has expired, and there is no new one: %v", cause)
	case isMistake(cause):
		return cause
	}
	return fmt.Errorf("%w: %w", ErrWaiting, cause)
}

// Refused asks for another credential in place of held.
func (r *renewer) Refused(held *holder.Holding) {
	if current := r.state.Load().held; current != nil && held == &current.Holding && r.doubted.Swap(held) != held {
		r.nudge()
	}
}

// HasNewer waits for the fetch that [renewer.Refused] has asked for, unless that is held back.
func (r *renewer) HasNewer(ctx context.Context, held *holder.Holding, now time.Time) bool {
	s := r.state.Load()
	if s.held != nil && held == &s.held.Holding && s.failure == nil && s.doubts.allow(now) {
		select {
		case <-s.replaced:
		case <-ctx.Done():
		case <-time.After(newerWait):
		}
		s = r.state.Load()
	}
	return s.held != nil && held != &s.held.Holding
}
