package ledger

import (
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
)

// The least time between two writes of a list. Changes gather meanwhile, so that a
// burst of issuances or revocations costs few writes.
const (
	urgentGap  = 50 * time.Millisecond
	routineGap = 250 * time.Millisecond
)

var (
	failures = backoff.Policy{First: routineGap, Max: 30 * time.Second}
	// The waits in a fight are short, since the other writer's version may lack a revocation.
	fights = backoff.Policy{Free: 4, First: 800 * time.Millisecond, Max: 3 * time.Second, Decay: 15 * time.Second}
)

// A pace says when a list may be written. It goes by real time, as load does.
type pace struct {
	last   time.Time // the last attempt
	urgent bool      // a status has changed, or a request waits

	failure   error
	failures  backoff.Streak
	fights    backoff.Streak // times that another writer has undone a write
	repairing bool           // from then until the next attempt
}

func (p *pace) wait() time.Duration {
	gap, now := routineGap, time.Now()
	if p.urgent {
		gap = urgentGap
	}
	return max(gap-now.Sub(p.last), failures.Wait(p.failures, now), fights.Wait(p.fights, now))
}

func (p *pace) attempted(err error) {
	p.last, p.repairing = time.Now(), false
	if err == nil {
		p.recovered()
	} else {
		p.failure, p.failures = err, failures.Add(p.failures, p.last)
	}
}

func (p *pace) recovered() { p.failure, p.failures = nil, backoff.Streak{} }

// undone notes that another writer has changed the list. All such changes between two writes
// count as one, or they could put the next write off for ever.
func (p *pace) undone() {
	if !p.repairing {
		p.fights = fights.Add(p.fights, time.Now())
	}
	p.urgent, p.repairing = true, true
}

// A serverClock follows the API server's time by the stamps that it puts on writes. Nothing is
// ended or forgotten until both it and this process agree that the time has come, so that one
// wrong clock destroys nothing.
type serverClock struct {
	stamp, seenAt time.Time
	// current says that the stamp is from a write of this process. An earlier one only shows how late it is at least.
	current bool
}

func (c *serverClock) see(object *metav1.ObjectMeta, ownWrite bool) {
	stamp := object.CreationTimestamp.Time
	for _, entry := range object.ManagedFields {
		if entry.Time != nil && entry.Time.After(stamp) {
			stamp = entry.Time.Time
		}
	}
	if ownWrite || !c.current && stamp.After(c.stamp) {
		*c = serverClock{stamp, time.Now(), ownWrite}
	}
}

// Skew returns how far the API server's clock is ahead of now. It may be negative.
func (l *Ledger) Skew(now time.Time) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.skew(now)
}

func (l *Ledger) skew(now time.Time) time.Duration {
	switch {
	case l.ServerNow != nil:
		return l.ServerNow().Sub(now)
	case l.server.stamp.IsZero():
		return 0
	default:
		return l.server.stamp.Add(time.Since(l.server.seenAt)).Sub(now)
	}
}

// surely returns the latest time that both clocks have reached.
func (l *Ledger) surely(now time.Time) time.Time { return now.Add(min(l.skew(now), 0)) }
