package backoff

import (
	"context"
	"errors"
	"testing"
	"time"
)

func TestThePauseDoublesUpToItsLimit(t *testing.T) {
	for failures, want := range map[int]time.Duration{0: time.Second, 1: time.Second, 3: 4 * time.Second, 7: time.Minute, 1 << 30: time.Minute} {
		if got := Doubling(failures, time.Second, time.Minute); got != want {
			t.Errorf("after %d failures: %v, want %v", failures, got, want)
		}
		if got := Pause(failures, time.Second, time.Minute); got > want || got < want/2 {
			t.Errorf("after %d failures, with jitter: %v", failures, got)
		}
	}
}

func TestSleepEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Sleep(ctx, time.Hour); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}
