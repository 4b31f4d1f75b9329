// Package fairqueue is a controller's work queue that takes namespaces in turn,
// puts background work last within each, and wakes objects by an injected clock.
package fairqueue

import (
	"container/heap"
	"context"
	"runtime"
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
}

// New returns a queue. Its alarms ring while [Queue.Start] runs.
func New(name string, now func() time.Time) *Queue {
	type request = reconcile.Request
	order := newOrder()
	ready := workqueue.NewTypedWithConfig(workqueue.TypedQueueConfig[request]{Name: name, Queue: order})
	delaying := workqueue.NewTypedDelayingQueueWithConfig(workqueue.TypedDelayingQueueConfig[request]{Name: name, Queue: ready})
	backoff := workqueue.NewTypedItemExponentialFailureRateLimiter[request](10*time.Millisecond, 5*time.Minute)
	return &Queue{
		TypedRateLimitingInterface: workqueue.NewTypedRateLimitingQueueWithConfig(backoff, workqueue.TypedRateLimitingQueueConfig[request]{DelayingQueue: delaying}),
		order:                      order, now: now, alarms: alarms{byName: map[types.NamespacedName]*alarm{}},
	}
}

// Get yields the processor first. Workers that only read caches never block, and a
// worker that waits for the API server would queue behind each one's whole time slice.
func (q *Queue) Get() (item reconcile.Request, shutdown bool) {
	runtime.Gosched()
	return q.TypedRateLimitingInterface.Get()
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
		heap.Push(&q.alarms, &alarm{name: name, at: t})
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
	for len(q.alarms.heap) > 0 && !now.Before(q.alarms.heap[0].at) {
		q.Later(heap.Pop(&q.alarms).(*alarm).name)
	}
}
