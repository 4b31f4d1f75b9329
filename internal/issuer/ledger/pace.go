package ledger

import (
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// The least time between two writes of a list. Changes gather meanwhile, so that a
// burst of issuances or revocations costs few writes.
const (
	urgentGap  = 50 * time.Millisecond
	routineGap = 250 * time.Millisecond
)

const (
	maxFailureGap = 30 * time.Second
	// maxFightGap is short, since the other writer's version may lack a revocation.
	maxFightGap = 3 * time.Second
	// fightEnd is how long a list must be left alone for a fight to be over.
	fightEnd = time.Minute
)

// A pace says when a list may be written. It goes by real time, as load does.
type pace struct {
	last   time.Time // the last attempt
	urgent bool      // a status has changed, or a request waits

	failure  error
	failures int

	fights    int // times that another writer has undone a write
	lastFight time.Time
}

func (p *pace) wait() time.Duration {
	gap := routineGap
	if p.urgent {
		gap = urgentGap
	}
	if p.failures > 0 {
		gap = min(routineGap<<min(p.failures-1, 10), maxFailureGap)
	}
	if p.fights > 0 && time.Since(p.lastFight) < fightEnd {
		gap = max(gap, min(urgentGap<<min(p.fights, 10), maxFightGap))
	}
	return gap - time.Since(p.last)
}

func (p *pace) attempted(err error) {
	p.last, p.failure = time.Now(), err
	if p.failures++; err == nil {
		p.failures = 0
	}
}

// recovered ends the backoff although nothing was written.
func (p *pace) recovered() { p.failure, p.failures = nil, 0 }

func (p *pace) undone() {
	if time.Since(p.lastFight) > fightEnd {
		p.fights = 0
	}
	p.fights, p.lastFight = p.fights+1, time.Now()
}

func (p *pace) contested() bool { return p.fights > 3 && time.Since(p.lastFight) < fightEnd }

// A serverClock follows the API server's time by the stamps that it puts on writes.
// Nothing is forgotten until both it and this process agree that it has expired, so
// that one wrong clock loses no record.
type serverClock struct{ stamp, seenAt time.Time }

func (c *serverClock) see(object *metav1.ObjectMeta) {
	stamp := object.CreationTimestamp.Time
	for _, entry := range object.ManagedFields {
		if entry.Time != nil && entry.Time.After(stamp) {
			stamp = entry.Time.Time
		}
	}
	if stamp.After(c.stamp) {
		c.stamp, c.seenAt = stamp, time.Now()
	}
}

// surely returns the latest time that both clocks have reached.
func (c *serverClock) surely(now time.Time) time.Time {
	if theirs := c.stamp.Add(time.Since(c.seenAt)); !c.seenAt.IsZero() && theirs.Before(now) {
		return theirs
	}
	return now
}
