package kubecache

import (
	"sync/atomic"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/log"
)

// A namespace is readable while none of its feeds is refused.
type namespace struct {
	name     string
	refused  atomic.Int32
	lastRead atomic.Pointer[time.Time] // when a refused feed last got a listing
	changed  func()                    // may be nil
}

func (n *namespace) unreadable() bool { return n.refused.Load() > 0 }

// returning reports whether one feed has just got through, so that the others are about to.
func (n *namespace) returning() bool {
	last := n.lastRead.Load()
	return n.unreadable() && last != nil && time.Since(*last) < 2*retryInterval
}

func (n *namespace) feedRefused(cause error) {
	if n.refused.Add(1) == 1 {
		log.Log.Error(cause, "a namespace cannot be read, and is not served until it can; restore it and its Roles, or take it out of --namespaces", "namespace", n.name)
		n.tell()
	}
}

func (n *namespace) feedRestored() {
	if n.refused.Add(-1) == 0 {
		log.Log.Info("a namespace can be read again", "namespace", n.name)
		n.tell()
	}
}

// tell does not wait, since the listener may read the cache that this feed has yet to fill.
func (n *namespace) tell() {
	if n.changed != nil {
		go n.changed()
	}
}
