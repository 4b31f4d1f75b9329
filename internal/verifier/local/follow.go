package local

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/guard"
)

const (
	// After this silence the replica may be frozen, and another is tried.
	longestSilence = 4 * bundle.Heartbeat

	firstPause   = 100 * time.Millisecond
	longestPause = 2 * time.Second
)

var (
	errSilent = fmt.Errorf("the verifier said nothing for %s", longestSilence)
	errGone   = errors.New("the policy does not exist, or the verifier may not read its namespace")
)

// A Source is a way to the verifier, such as [guard.Guard.OpenBundle].
type Source func(ctx context.Context, position string) (io.ReadCloser, error)

// Follow keeps the bundle current until ctx ends. Call it once.
func (j *Judge) Follow(ctx context.Context, open Source) {
	f := follower{Judge: j, open: open}
	for {
		err := f.readStream(ctx)
		switch {
		case ctx.Err() != nil:
			return
		case errors.Is(err, guard.ErrNoBundles):
			j.servesNone.Store(true)
		case errors.Is(err, guard.ErrWrongToken):
			// A verifier that is not behind knows the policy by another token. No revocation would arrive.
			j.servesNone.Store(false)
			if j.held.Load() != nil {
				j.apply(bundle.Bundle{}.Whole())
			}
		}
		f.failures++
		f.report(err)
		if backoff.Sleep(ctx, backoff.Pause(f.failures, firstPause, longestPause)) != nil {
			return
		}
	}
}

type follower struct {
	*Judge
	open Source
	// failures counts the tries since the last update.
	failures   int
	following  bool // as far as the log knows
	reportedAt time.Time
}

// readStream returns why the stream has ended.
func (f *follower) readStream(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(longestSilence, func() { cancel(errSilent) })
	defer silence.Stop()
	stream, err := f.open(ctx, f.Position())
	if err != nil {
		return err
	}
	defer stream.Close()
	for lines, first := json.NewDecoder(stream), true; ; first = false {
		var u bundle.Update
		if err := lines.Decode(&u); err != nil {
			return fmt.Errorf("the bundle's stream has ended: %w", err)
		}
		if first && !u.Whole {
			return errors.New("what answers is no verifier")
		}
		silence.Reset(longestSilence)
		f.apply(u)
		f.servesNone.Store(false)
		if u.Whole && u.Policy == nil {
			return errGone
		}
		if f.failures = 0; !f.following {
			f.following, f.reportedAt = true, time.Time{}
			f.Log.Info("following the bundle", "policy", f.held.Load().Policy.Name.String())
		}
	}
}

// report says nothing of a stream that ends and is opened again at once, and then speaks once a minute.
func (f *follower) report(err error) {
	if f.failures > 1 && time.Since(f.reportedAt) > time.Minute {
		f.following, f.reportedAt = false, time.Now()
		f.Log.Warn("cannot follow the bundle; trying again", "error", err)
	}
}
