// Package backoff spaces out the tries of something that keeps failing. It links nothing of
// Kubernetes, so that the sidecars can use it.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// Doubling returns first after one failure, and twice as much after each further one, up to limit.
func Doubling(failures int, first, limit time.Duration) time.Duration {
	pause := first
	for ; failures > 1 && pause < limit; failures-- {
		pause *= 2
	}
	return min(pause, limit)
}

// Pause is [Doubling] less up to a half, so that processes which failed together drift apart.
func Pause(failures int, first, limit time.Duration) time.Duration {
	pause := Doubling(failures, first, limit)
	return pause - rand.N(pause/2+1)
}

// Sleep waits for d, or returns the context's error if that ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	}
	return ctx.Err()
}
