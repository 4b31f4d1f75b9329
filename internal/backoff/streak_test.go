package backoff

import (
	"testing"
	"time"
)

func TestAStreakWaitsLongerAndIsForgottenStepByStep(t *testing.T) {
	policy, now := Policy{Free: 2, First: time.Second, Max: 4 * time.Second, Decay: time.Minute}, time.Unix(1000, 0)
	var s Streak
	for i, want := range []time.Duration{0, 1, 2, 4, 4, 4} {
		s = policy.Add(s, now)
		if got := policy.Wait(s, now); got != want*time.Second || policy.Slows(s, now) != (want > 0) {
			t.Errorf("after %d setbacks it waits %v", i+1, got)
		}
	}
	for later, want := range map[time.Duration]time.Duration{3 * time.Second: time.Second, 4 * time.Second: 0, -time.Hour: 0} {
		if got := policy.Wait(s, now.Add(later)); got != want {
			t.Errorf("%v later it waits %v", later, got)
		}
	}
	if !policy.Slows(s, now.Add(2*time.Minute)) || policy.Slows(s, now.Add(3*time.Minute)) {
		t.Error("it does not forget one setback a minute")
	}
	if policy.Over(s, now.Add(3*time.Minute)) || !policy.Over(s, now.Add(4*time.Minute)) {
		t.Error("it is not over after four minutes")
	}
}
