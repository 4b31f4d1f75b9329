package fairqueue

import (
	"container/list"
	"sync"

	"k8s.io/apimachinery/pkg/util/sets"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
)

// An order says which waiting item is next. client-go's queue calls its exported methods.
type order struct {
	// A namespace gets up to share workers, and more than one only while fewer than shared are busy.
	share, shared int

	mu      sync.Mutex
	turns   list.List // of *lane
	lanes   map[string]*lane
	waiting map[reconcile.Request]*list.Element
	// urgent holds the items that were added ahead of background work since they were last handed
	// out, and imminent those that are about to be.
	urgent, imminent sets.Set[reconcile.Request]
	busy             map[string]int // workers, by namespace
	working, started int
}

// A lane is the work of one namespace.
type lane struct {
	namespace   string
	soon, later list.List
}

func newOrder(share, shared int) *order {
	return &order{
		share: share, shared: shared, lanes: map[string]*lane{}, waiting: map[reconcile.Request]*list.Element{},
		urgent: sets.New[reconcile.Request](), imminent: sets.New[reconcile.Request](), busy: map[string]int{},
	}
}

func (o *order) markUrgent(item reconcile.Request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.urgent.Insert(item)
	o.imminent.Delete(item)
}

func (o *order) markImminent(item reconcile.Request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.imminent.Insert(item)
}

func (o *order) idle() (_ bool, started int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.waiting)+len(o.urgent)+len(o.imminent)+o.working == 0, o.started
}

// Len is 0 while no waiting item's namespace may have another worker.
func (o *order) Len() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.nextTurn() == nil {
		return 0
	}
	return len(o.waiting)
}

// nextTurn prefers a namespace that has no worker.
func (o *order) nextTurn() (next *list.Element) {
	for turn := o.turns.Front(); turn != nil; turn = turn.Next() {
		switch busy := o.busy[turn.Value.(*lane).namespace]; {
		case busy == 0:
			return turn
		case next == nil && busy < o.share && o.working < o.shared:
			next = turn
		}
	}
	return next
}

func (o *order) done(item reconcile.Request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.working--
	o.busy[item.Namespace]--
	if o.busy[item.Namespace] == 0 {
		delete(o.busy, item.Namespace)
	}
}

func (o *order) Push(item reconcile.Request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	l := o.lanes[item.Namespace]
	if l == nil {
		l = &lane{namespace: item.Namespace}
		o.lanes[item.Namespace] = l
		o.turns.PushBack(l)
	}
	if o.urgent.Has(item) {
		o.waiting[item] = l.soon.PushBack(item)
	} else {
		o.waiting[item] = l.later.PushBack(item)
	}
}

// Touch moves a waiting item out of the background, if it has become urgent.
func (o *order) Touch(item reconcile.Request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.urgent.Has(item) {
		return
	}
	l := o.lanes[item.Namespace]
	before := l.later.Len()
	l.later.Remove(o.waiting[item]) // which leaves another list's element alone
	if l.later.Len() < before {
		o.waiting[item] = l.soon.PushBack(item)
	}
}

func (o *order) Pop() reconcile.Request {
	o.mu.Lock()
	defer o.mu.Unlock()
	l := o.turns.Remove(o.nextTurn()).(*lane)
	from := &l.soon
	if from.Len() == 0 {
		from = &l.later
	}
	item := from.Remove(from.Front()).(reconcile.Request)
	delete(o.waiting, item)
	o.urgent.Delete(item)
	o.busy[l.namespace]++
	o.working++
	o.started++
	if l.soon.Len()+l.later.Len() > 0 {
		o.turns.PushBack(l)
	} else {
		delete(o.lanes, l.namespace)
	}
	return item
}
