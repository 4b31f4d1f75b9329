package fetch

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// origin counts its fetches, which take a second, and returns the count.
type origin struct {
	fetches atomic.Int32
	down    atomic.Bool
}

func (o *origin) load(context.Context) (int32, time.Duration, error) {
	count := o.fetches.Add(1)
	time.Sleep(time.Second)
	if o.down.Load() {
		return 0, 0, ErrUnreachable
	}
	return count, time.Minute, nil
}

func always(int32) bool { return true }
func never(int32) bool  { return false }

func TestCachedOverTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c Cached[int32]
		o, quota := &origin{}, NewQuota(time.Now)
		for _, step := range []struct {
			name     string
			wait     time.Duration
			down     bool
			suffices func(int32) bool
			want     int32 // 0 for a failure
			fetches  int32
		}{
			{"the first call fetches", 0, false, always, 1, 1},
			{"a doubt just after does not", RetryAfter - 1, false, never, 1, 1},
			{"a later doubt does", 1, false, never, 2, 2},
			{"a doubt meets a server that is down", RetryAfter, true, never, 0, 3},
			{"which leaves the value for others", 0, true, always, 2, 3},
			{"but not past its time", time.Minute, true, always, 0, 4},
			{"a failure is remembered", RetryAfter - 1, false, always, 0, 4},
			{"and then tried again", 1, false, always, 5, 5},
		} {
			time.Sleep(step.wait)
			o.down.Store(step.down)
			got, err := c.Get(t.Context(), quota, step.suffices, o.load)
			if got != step.want || errors.Is(err, ErrUnreachable) != (step.want == 0) || o.fetches.Load() != step.fetches {
				t.Fatalf("%s: got %d and %v after %d fetches", step.name, got, err, o.fetches.Load())
			}
		}
	})
}

func TestQuota(t *testing.T) {
	for name, c := range map[string]struct{ documents, callers, fetches, busy int }{
		"callers share one fetch":    {1, maxWaiting, 1, 0},
		"only so many callers wait":  {1, maxWaiting + 5, 1, 5},
		"only so many fetches start": {maxFetches + 3, maxFetches + 3, maxFetches, 3},
	} {
		synctest.Test(t, func(t *testing.T) {
			o, quota, documents := &origin{}, NewQuota(time.Now), make([]Cached[int32], c.documents)
			var busy atomic.Int32
			var callers sync.WaitGroup
			for i := range c.callers {
				callers.Go(func() {
					if _, err := documents[i%c.documents].Get(t.Context(), quota, always, o.load); errors.Is(err, ErrBusy) {
						busy.Add(1)
					}
				})
			}
			callers.Wait()
			if int(o.fetches.Load()) != c.fetches || int(busy.Load()) != c.busy {
				t.Errorf("%s: %d fetches, %d turned away", name, o.fetches.Load(), busy.Load())
			}
		})
	}
}

func TestAFetchOutlivesItsCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c Cached[int32]
		o, quota := &origin{}, NewQuota(time.Now)
		gone, cancel := context.WithCancel(t.Context())
		cancel()
		if _, err := c.Get(gone, quota, always, o.load); !errors.Is(err, ErrTimeout) {
			t.Fatal(err)
		}
		if got, err := c.Get(t.Context(), quota, always, o.load); got != 1 || err != nil {
			t.Fatal(got, err)
		}
	})
}
