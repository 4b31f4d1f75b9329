package fetch

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

// RetryAfter is the least time between a fetch and one that a failure or a doubt
// asks for.
const RetryAfter = 10 * time.Second

const (
	maxFetches = 8
	maxWaiting = 128
)

// ErrBusy reports a spent [Quota].
var ErrBusy = errors.New("too many requests of this namespace wait for outside issuers")

// A Quota bounds one tenant's fetches, and the requests that wait for them.
type Quota struct {
	now              func() time.Time
	fetches, waiting *semaphore.Weighted
}

// NewQuota returns a full quota.
func NewQuota(now func() time.Time) *Quota {
	return &Quota{now, semaphore.NewWeighted(maxFetches), semaphore.NewWeighted(maxWaiting)}
}

// A Load fetches a value, and says how long it is good.
type Load[T any] func(context.Context) (T, time.Duration, error)

// Withdrawn is the failure of a [Load] whose server did answer, and has no value any
// more. It ends the value that is kept, which any other failure leaves its time.
type Withdrawn struct{ Err error }

func (w Withdrawn) Error() string { return w.Err.Error() }
func (w Withdrawn) Unwrap() error { return w.Err }

// Cached is a fetched value that concurrent callers share. It is never served past
// its time. The zero value is empty.
type Cached[T any] struct {
	mu        sync.Mutex
	value     T
	goodUntil time.Time
	err       error // of the last fetch
	triedAt   time.Time
	pending   *attempt[T]
}

type attempt[T any] struct {
	done  chan struct{}
	value T
	err   error
}

// Get returns the value, and fetches it if its time has passed. It also fetches if
// suffices is false of it, but then once in [RetryAfter] at most, so the result may
// not suffice.
func (c *Cached[T]) Get(ctx context.Context, quota *Quota, suffices func(T) bool, load Load[T]) (none T, _ error) {
	c.mu.Lock()
	value, good := c.value, quota.now().Before(c.goodUntil)
	c.mu.Unlock()
	if good && suffices(value) {
		return value, nil
	}
	a := c.join(quota, load)
	if a.done == nil {
		return a.value, a.err
	}
	if !quota.waiting.TryAcquire(1) {
		return none, ErrBusy
	}
	defer quota.waiting.Release(1)
	select {
	case <-a.done:
		return a.value, a.err
	case <-ctx.Done():
		return none, ErrTimeout
	}
}

// join returns the fetch under way, a new one, or the outcome of a recent one.
func (c *Cached[T]) join(quota *Quota, load Load[T]) *attempt[T] {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := quota.now()
	recent := now.Sub(c.triedAt).Abs() < RetryAfter
	switch {
	case c.pending != nil:
	case recent && c.err != nil:
		return &attempt[T]{err: c.err}
	case recent && now.Before(c.goodUntil):
		return &attempt[T]{value: c.value}
	case !quota.fetches.TryAcquire(1):
		return &attempt[T]{err: ErrBusy}
	default:
		c.pending = &attempt[T]{done: make(chan struct{})}
		go c.run(c.pending, quota, load)
	}
	return c.pending
}

// run outlives the request that started it, since others may be waiting.
func (c *Cached[T]) run(a *attempt[T], quota *Quota, load Load[T]) {
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	started := quota.now()
	var life time.Duration
	a.value, life, a.err = load(ctx)
	quota.fetches.Release(1)

	c.mu.Lock()
	defer c.mu.Unlock()
	c.pending, c.err, c.triedAt = nil, a.err, quota.now()
	if a.err == nil {
		// The least life counts from the answer, or a slow issuer's would be over when it came.
		c.value, c.goodUntil = a.value, started.Add(max(life, c.triedAt.Sub(started)+min(life, minLife)))
	} else if _, withdrawn := errors.AsType[Withdrawn](a.err); withdrawn {
		c.goodUntil = time.Time{}
	}
	close(a.done)
}
