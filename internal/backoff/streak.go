package backoff

import "time"

// A Policy says how long to wait after setbacks in a row. A setback is a failure, or a write
// that was needed only because something else had undone the last one.
type Policy struct {
	// Free is how many tries are made at once. The waits after those double from First up to Max.
	Free       int
	First, Max time.Duration
	// Decay is the quiet time for which one setback is forgotten. Without it none is.
	Decay time.Duration
}

// A Streak counts setbacks. The zero value has none.
type Streak struct {
	count int
	last  time.Time
}

// Add returns a streak with one more setback.
func (p Policy) Add(s Streak, now time.Time) Streak {
	count := p.count(s, now)
	if p.pause(count) < p.Max { // a longer streak would only take longer to forget
		count++
	}
	return Streak{count, now}
}

// Wait returns how long the next try must still wait, or 0. A clock that is set back adds nothing to that.
func (p Policy) Wait(s Streak, now time.Time) time.Duration {
	return max(p.pause(s.count)-now.Sub(s.last).Abs(), 0)
}

// Slows reports whether the free tries are used up.
func (p Policy) Slows(s Streak, now time.Time) bool { return p.pause(p.count(s, now)) > 0 }

// Over reports whether every setback is forgotten.
func (p Policy) Over(s Streak, now time.Time) bool { return p.count(s, now) == 0 }

func (p Policy) count(s Streak, now time.Time) int {
	if p.Decay == 0 {
		return s.count
	}
	return s.count - int(min(now.Sub(s.last).Abs()/p.Decay, time.Duration(s.count)))
}

func (p Policy) pause(count int) time.Duration {
	if beyond := count - max(p.Free, 1); beyond >= 0 {
		return Doubling(beyond+1, p.First, p.Max)
	}
	return 0
}
