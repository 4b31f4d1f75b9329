// Package fairqueue is a controller's work queue that takes namespaces in turn,
// puts background work last within each, and wakes objects by an injected clock.
package fairqueue

import (
	"context"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
)

// tick is how often the clock is read. Reading it, unlike a timer, also copes with
// a clock that jumps.
const tick = 50 * time.Millisecond

// A Queue is safe for concurrent use.
type Queue struct {
	workqueue.TypedDelayingInterface[reconcile.Request]
	workqueue.TypedRateLimiter[reconcile.Request]
	// Name is the controller's, and Workers how many it is to run.
	Name    string
	Workers int

	ready workqueue.TypedInterface[reconcile.Request]
	order *order
	now   func() time.Time

	mu     sync.Mutex
	alarms map[types.NamespacedName]time.Time
	next   time.Time // no alarm is earlier
	latest time.Time // the clock's last reading
}

// New returns a queue that gives one namespace share workers at most. Half of its workers are
// kept for namespaces that have none, so that those whose writes hang stop no other.
// Its alarms ring while [Queue.Start] runs.
func New(name string, share int, now func() time.Time) *Queue {
	type request = reconcile.Request
	const workersPerShare = 6
	order := newOrder(share, workersPerShare*share/2)
	ready := workqueue.NewTypedWithConfig(workqueue.TypedQueueConfig[request]{Name: name, Queue: order})
	return &Queue{
		TypedDelayingInterface: workqueue.NewTypedDelayingQueueWithConfig(workqueue.TypedDelayingQueueConfig[request]{Name: name, Queue: urgently{ready, order}}),
		TypedRateLimiter:       workqueue.NewTypedItemExponentialFailureRateLimiter[request](10*time.Millisecond, time.Minute),
		Name:                   name, Workers: workersPerShare * share,
		ready: ready, order: order, now: now, alarms: map[types.NamespacedName]time.Time{},
	}
}

// urgently adds ahead of background work. Watch events and retries come through it.
type urgently struct {
	workqueue.TypedInterface[reconcile.Request]
	order *order
}

func (u urgently) Add(item reconcile.Request) {
	u.order.markUrgent(item)
	u.TypedInterface.Add(item)
}

// Soon adds an object ahead of its namespace's background work.
func (q *Queue) Soon(name types.NamespacedName) { q.Add(reconcile.Request{NamespacedName: name}) }

// Later adds an object as background work, unless it is waiting already.
func (q *Queue) Later(name types.NamespacedName) {
	q.ready.Add(reconcile.Request{NamespacedName: name})
}

// AddAfter adds an item after some real time.
func (q *Queue) AddAfter(item reconcile.Request, delay time.Duration) {
	if delay < time.Second {
		q.order.markImminent(item)
	}
	q.TypedDelayingInterface.AddAfter(item, delay)
}

// AddRateLimited adds an item whose reconcile has failed, after a backoff.
func (q *Queue) AddRateLimited(item reconcile.Request) { q.AddAfter(item, q.When(item)) }

// Done frees the namespace's worker. No other needs waking for what that unblocks,
// since the caller asks for the next item itself.
func (q *Queue) Done(item reconcile.Request) {
	q.order.done(item)
	q.ready.Done(item)
}

// Idle reports whether nothing is being worked on, waits, or is to be retried within a second.
// started counts the reconciles so far.
func (q *Queue) Idle() (idle bool, started int) {
	q.ring()
	return q.order.idle()
}

// At adds an object once the clock reaches t. It replaces the object's earlier
// alarm, and a zero t only clears that.
func (q *Queue) At(name types.NamespacedName, t time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if t.IsZero() {
		delete(q.alarms, name)
		return
	}
	q.alarms[name] = t.Round(0)
	if t.Round(0).Before(q.next) {
		q.next = t.Round(0)
	}
}

// Start rings alarms until ctx ends.
func (q *Queue) Start(ctx context.Context) error {
	wait.Until(q.ring, tick, ctx.Done())
	return nil
}

func (q *Queue) ring() {
	q.mu.Lock()
	defer q.mu.Unlock()
	// When the clock is set back, all that was planned by it needs a new look.
	now := q.now().Round(0) // without its monotonic part, which never goes back
	setBack := now.Before(q.latest.Add(-time.Second))
	q.latest = now
	if !setBack && now.Before(q.next) {
		return
	}
	q.next = now.Add(time.Hour)
	for name, at := range q.alarms {
		if setBack || !now.Before(at) {
			delete(q.alarms, name)
			q.Later(name)
		} else if at.Before(q.next) {
			q.next = at
		}
	}
}
