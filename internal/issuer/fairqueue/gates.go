package fairqueue

import (
	"context"
	"crypto/rand"
	"slices"
	"sync"

	"k8s.io/apimachinery/pkg/types"
)

// Gates bound how many calls wait for one slow service, such as a key store. An object
// that finds its gate full gives its worker back, and is woken when a place is kept for it.
// Namespaces get those places in turn. Gates are safe for concurrent use.
type Gates struct {
	width int

	mu      sync.Mutex
	gates   map[string]*gate
	inside  map[types.NamespacedName]*gate
	waiting map[types.NamespacedName]func() // how to wake each
}

type gate struct {
	taken int
	// kept has, by namespace, the object that was woken and has yet to come. One is enough, and more
	// would be lost to the others while that namespace gets no worker.
	kept map[string]types.NamespacedName
	// lines are the waiting objects, by namespace. The first line is served next.
	lines [][]types.NamespacedName
}

// NewGates returns gates with width places each.
func NewGates(width int) *Gates {
	return &Gates{width: width, gates: map[string]*gate{}, inside: map[types.NamespacedName]*gate{}, waiting: map[types.NamespacedName]func(){}}
}

// Wait is [Gates.Enter] for a request from a namespace, which has no worker to give back.
func (l *Gates) Wait(ctx context.Context, name, namespace string) (leave func(), _ error) {
	request, woken := types.NamespacedName{Namespace: namespace, Name: rand.Text()}, make(chan struct{})
	leave = func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.waiting, request)
		l.leave(request)
	}
	if l.Enter(name, request, func() { close(woken) }) {
		return leave, nil
	}
	select {
	case <-woken:
		l.Enter(name, request, nil) // which takes up the place
		return leave, nil
	case <-ctx.Done():
		leave()
		return nil, ctx.Err()
	}
}

// Enter reports whether an object has a place at the gate of this name. If not, wake is
// called in its turn, and must lead to [Gates.Leave].
func (l *Gates) Enter(name string, object types.NamespacedName, wake func()) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.gates[name] == nil {
		l.gates[name] = &gate{kept: map[string]types.NamespacedName{}}
	}
	in := l.gates[name]
	if l.inside[object] == in {
		l.arrived(in, object)
		return true
	}
	l.leave(object) // it may have waited for another gate
	switch {
	case in.taken < l.width:
		in.taken, l.inside[object] = in.taken+1, in
		return true
	case l.waiting[object] == nil:
		l.waiting[object] = wake
		in.join(object)
	}
	return false
}

// Leave passes an object's place on, if it has one. Call it at the end of every reconcile,
// since an object may no longer need the place that was kept for it.
func (l *Gates) Leave(object types.NamespacedName) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.leave(object)
}

func (l *Gates) leave(object types.NamespacedName) {
	if in := l.inside[object]; in != nil {
		delete(l.inside, object)
		in.taken--
		l.arrived(in, object)
	}
}

// arrived notes that no place is kept for an object any more, and hands out those that are free.
func (l *Gates) arrived(in *gate, object types.NamespacedName) {
	if in.kept[object.Namespace] == object {
		delete(in.kept, object.Namespace)
	}
	for in.taken < l.width {
		next, ok := in.next()
		if !ok {
			return
		}
		wake := l.waiting[next]
		delete(l.waiting, next)
		if wake != nil && l.inside[next] == nil { // or else it has given up, or found a place meanwhile
			in.taken, l.inside[next], in.kept[next.Namespace] = in.taken+1, in, next
			wake()
		}
	}
}

func (in *gate) join(object types.NamespacedName) {
	i := slices.IndexFunc(in.lines, func(line []types.NamespacedName) bool { return line[0].Namespace == object.Namespace })
	if i < 0 {
		i, in.lines = len(in.lines), append(in.lines, nil)
	}
	in.lines[i] = append(in.lines[i], object)
}

func (in *gate) next() (_ types.NamespacedName, ok bool) {
	i := slices.IndexFunc(in.lines, func(line []types.NamespacedName) bool { return in.kept[line[0].Namespace].Name == "" })
	if i < 0 {
		return types.NamespacedName{}, false
	}
	line := in.lines[i]
	in.lines = slices.Delete(in.lines, i, i+1)
	if len(line) > 1 {
		in.lines = append(in.lines, line[1:])
	}
	return line[0], true
}
