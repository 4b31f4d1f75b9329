package fairqueue

import (
	"container/list"
	"sync"

	"sigs.k8s.io/controller-runtime/pkg/reconcile"
)

// An order says which waiting item is next. The work queue calls it under its lock.
type order struct {
	turns   list.List // of *lane
	lanes   map[string]*lane
	waiting map[reconcile.Request]*list.Element

	// busy counts each namespace's items that workers have, up to share.
	share  int
	busyMu sync.Mutex
	busy   map[string]int

	// background holds the items that are being added as background work.
	background sync.Map
}

// A lane is the work of one namespace.
type lane struct {
	namespace   string
	soon, later list.List
}

func newOrder(share int) *order {
	return &order{share: share, busy: map[string]int{}, lanes: map[string]*lane{}, waiting: map[reconcile.Request]*list.Element{}}
}

// Len is 0 while every waiting item's namespace has its share of workers.
func (o *order) Len() int {
	if o.nextTurn() == nil {
		return 0
	}
	return len(o.waiting)
}

func (o *order) nextTurn() *list.Element {
	o.busyMu.Lock()
	defer o.busyMu.Unlock()
	turn := o.turns.Front()
	for turn != nil && o.busy[turn.Value.(*lane).namespace] >= o.share {
		turn = turn.Next()
	}
	return turn
}

func (o *order) done(item reconcile.Request) {
	o.busyMu.Lock()
	defer o.busyMu.Unlock()
	if o.busy[item.Namespace]--; o.busy[item.Namespace] == 0 {
		delete(o.busy, item.Namespace)
	}
}

func (o *order) Push(item reconcile.Request) {
	l := o.lanes[item.Namespace]
	if l == nil {
		l = &lane{namespace: item.Namespace}
		o.lanes[item.Namespace] = l
		o.turns.PushBack(l)
	}
	if _, later := o.background.Load(item); later {
		o.waiting[item] = l.later.PushBack(item)
	} else {
		o.waiting[item] = l.soon.PushBack(item)
	}
}

// Touch moves a waiting item out of the background.
func (o *order) Touch(item reconcile.Request) {
	if _, later := o.background.Load(item); later {
		return
	}
	l := o.lanes[item.Namespace]
	before := l.later.Len()
	if l.later.Remove(o.waiting[item]); l.later.Len() < before {
		o.waiting[item] = l.soon.PushBack(item)
	}
}

func (o *order) Pop() reconcile.Request {
	l := o.turns.Remove(o.nextTurn()).(*lane)
	o.busyMu.Lock()
	o.busy[l.namespace]++
	o.busyMu.Unlock()
	from := &l.soon
	if from.Len() == 0 {
		from = &l.later
	}
	item := from.Remove(from.Front()).(reconcile.Request)
	delete(o.waiting, item)
	if l.soon.Len()+l.later.Len() > 0 {
		o.turns.PushBack(l)
	} else {
		delete(o.lanes, l.namespace)
	}
	return item
}
