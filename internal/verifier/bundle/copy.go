package bundle

import (
	"fmt"
	"time"
)

// silenceLimit is how long a guard goes on with no word from a verifier, unless the policy has a maxStaleness.
const silenceLimit = 10 * time.Minute

// A Copy is a guard's bundle, and how far it can be relied on. It is never changed.
type Copy struct {
	Bundle
	revision                       Revision
	receivedAt, currentAt, heardAt time.Time
}

// With returns the copy after an update. Before the first, c is nil.
func (c *Copy) With(u Update, now time.Time) *Copy {
	var next Copy
	if c != nil {
		next = *c
	}
	if u.Changes() {
		next.Bundle = next.with(u)
		if revision := next.Revision(); !revision.equal(next.revision) {
			next.revision, next.receivedAt = revision, now
		}
	}
	// A bundle never goes back, so a replica that is cut off does not make it any older.
	if next.heardAt = now; now.Add(-u.Age).After(next.currentAt) {
		next.currentAt = now.Add(-u.Age)
	}
	return &next
}

// Age returns how long ago a verifier last knew the bundle to be current.
func (c *Copy) Age(now time.Time) time.Duration { return max(now.Sub(c.currentAt), 0) }

// Position returns nil for nil.
func (c *Copy) Position(now time.Time) *Position {
	if c == nil {
		return nil
	}
	return &Position{Revision: c.revision, Held: max(now.Sub(c.receivedAt), 0), Age: c.Age(now)}
}

// Left returns how much longer the copy may be judged by if nothing more is heard. It needs a policy.
func (c *Copy) Left(now time.Time) time.Duration {
	if limit := c.Policy.MaxStaleness; limit > 0 {
		return limit - c.Age(now)
	}
	return silenceLimit - now.Sub(c.heardAt)
}

// Check returns nil while the copy may be judged by. It needs a policy.
func (c *Copy) Check(now time.Time) error {
	switch {
	case c.Left(now) >= 0:
		return nil
	case c.Policy.MaxStaleness > 0:
		return fmt.Errorf("the guard's bundle is older than the policy's maxStaleness of %s", c.Policy.MaxStaleness)
	}
	return fmt.Errorf("the guard has had no bundle from a verifier for %s", silenceLimit)
}
