// Package fairqueue is a controller's work queue that takes namespaces in turn,
// puts background work last within each, and wakes objects by an injected clock.
package fairqueue

import (
	"container/heap"
	"context"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
)

// tick is how often the clock is read. Reading it, unlike a timer, also copes with
// a clock that jumps.
const tick = 50 * time.Millisecond

// A Queue is safe for concurrent use.
type Queue struct {
	workqueue.TypedRateLimitingInterface[reconcile.Request]
	order *order
	now   func() time.Time

	mu     sync.Mutex
	alarms alarms
	latest time.Time // the clock's last reading
}

// New returns a queue that gives one namespace share workers at most, so that one whose
// writes hang leaves the rest to others. Its alarms ring while [Queue.Start] runs.
func New(name string, share int, now func() time.Time) *Queue {
	type request = reconcile.Request
	order := newOrder(share)
	ready := workqueue.NewTypedWithConfig(workqueue.TypedQueueConfig[request]{Name: name, Queue: order})
	delaying := workqueue.NewTypedDelayingQueueWithConfig(workqueue.TypedDelayingQueueConfig[request]{Name: name, Queue: ready})
	backoff := workqueue.NewTypedItemExponentialFailureRateLimiter[request](10*time.Millisecond, time.Minute)
	return &Queue{
		TypedRateLimitingInterface: workqueue.NewTypedRateLimitingQueueWithConfig(backoff, workqueue.TypedRateLimitingQueueConfig[request]{DelayingQueue: delaying}),
		order:                      order, now: now, alarms: alarms{byName: map[types.NamespacedName]*alarm{}},
	}
}

// Done frees the namespace's worker. No other needs waking for what that unblocks,
// since the caller asks for the next item itself.
func (q *Queue) Done(item reconcile.Request) {
	q.order.done(item)
	q.TypedRateLimitingInterface.Done(item)
}

// Soon adds an object ahead of its namespace's background work.
func (q *Queue) Soon(name types.NamespacedName) { q.Add(reconcile.Request{NamespacedName: name}) }

// Later adds an object as background work, unless it is waiting already.
func (q *Queue) Later(name types.NamespacedName) {
	item := reconcile.Request{NamespacedName: name}
	q.order.background.Store(item, nil)
	q.Add(item)
	q.order.background.Delete(item)
}

// At adds an object once the clock reaches t. It replaces the object's earlier
// alarm, and a zero t only clears that.
func (q *Queue) At(name types.NamespacedName, t time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if old := q.alarms.byName[name]; old != nil {
		heap.Remove(&q.alarms, old.position)
	}
	if !t.IsZero() {
		heap.Push(&q.alarms, &alarm{name: name, at: t.Round(0)})
	}
}

// Start rings alarms until ctx ends.
func (q *Queue) Start(ctx context.Context) error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			q.ring()
		}
	}
}

func (q *Queue) ring() {
	now := q.now()
	q.mu.Lock()
	defer q.mu.Unlock()
	// When the clock is set back, all that was planned by it needs a new look.
	now = now.Round(0) // without its monotonic part, which never goes back
	setBack := now.Before(q.latest.Add(-time.Second))
	q.latest = now
	for len(q.alarms.heap) > 0 && (setBack || !now.Before(q.alarms.heap[0].at)) {
		q.Later(heap.Pop(&q.alarms).(*alarm).name)
	}
}
