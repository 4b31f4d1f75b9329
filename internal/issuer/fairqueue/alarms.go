package fairqueue

import (
	"time"

	"k8s.io/apimachinery/pkg/types"
)

type alarm struct {
	name     types.NamespacedName
	at       time.Time
	position int
}

// alarms is a heap with the earliest first.
type alarms struct {
	heap   []*alarm
	byName map[types.NamespacedName]*alarm
}

func (a *alarms) Len() int           { return len(a.heap) }
func (a *alarms) Less(i, j int) bool { return a.heap[i].at.Before(a.heap[j].at) }

func (a *alarms) Swap(i, j int) {
	a.heap[i], a.heap[j] = a.heap[j], a.heap[i]
	a.heap[i].position, a.heap[j].position = i, j
}

func (a *alarms) Push(x any) {
	added := x.(*alarm)
	added.position = len(a.heap)
	a.heap, a.byName[added.name] = append(a.heap, added), added
}

func (a *alarms) Pop() any {
	last := a.heap[len(a.heap)-1]
	a.heap = a.heap[:len(a.heap)-1]
	delete(a.byName, last.name)
	return last
}
