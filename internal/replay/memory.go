package replay

import (
	"context"
	"sync"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// DefaultCapacity is how many records a [Memory] holds unless its owner says.
const DefaultCapacity = 1_000_000

// A namespace may hold this many times the room that is still free. So it gets four
// fifths of what the others leave, and there is always room for the next one.
const shareOfFree = 4

var errFull = sdjwt.Unavailable.Errorf("the replay store is full for this namespace; shorten keyBinding.maxAge, raise --replay-capacity or use Redis")

// Memory is a bounded [Store] for one process.
type Memory struct {
	now      func() time.Time
	capacity int
	started  int64

	mu       sync.Mutex
	seen     map[id]struct{}
	expiring map[int64][]record // by the second in which they go
	held     map[string]int     // records by namespace
	scopes   map[scopeName]*scope
	sweptAt  int64
}

type record struct {
	id       id
	issuedAt int64
	scope    *scope
}

type scopeName struct{ namespace, audience string }

// A scope is the records that share a window.
type scope struct {
	namespace string
	records   int
	forgotten int64 // the latest iat whose record may be gone
}

// NewMemory returns an empty store, which refuses bindings dated before this second.
func NewMemory(capacity int, now func() time.Time) *Memory {
	return &Memory{
		now: now, capacity: capacity, started: now().Unix(),
		seen: map[id]struct{}{}, expiring: map[int64][]record{}, held: map[string]int{}, scopes: map[scopeName]*scope{},
	}
}

// Spend implements [Store].
func (m *Memory) Spend(_ context.Context, use Use) error {
	r := record{id: use.id(), issuedAt: use.IssuedAt.Unix()}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sweep(m.now().Unix())
	r.scope = m.scope(scopeName{use.Namespace, use.Audience})
	switch _, used := m.seen[r.id]; {
	case used:
		return errUsed
	case r.issuedAt <= r.scope.forgotten:
		return errForgotten
	case m.held[use.Namespace] >= shareOfFree*(m.capacity-len(m.seen)):
		return errFull
	}
	until := r.issuedAt + use.seconds()
	m.seen[r.id] = struct{}{}
	m.expiring[until] = append(m.expiring[until], r)
	m.held[use.Namespace]++
	r.scope.records++
	return nil
}

func (m *Memory) scope(name scopeName) *scope {
	s := m.scopes[name]
	if s == nil {
		s = &scope{namespace: name.namespace, forgotten: m.started - 1}
		m.scopes[name] = s
	}
	return s
}

func (m *Memory) sweep(now int64) {
	if now == m.sweptAt {
		return
	}
	m.sweptAt = now
	for until, records := range m.expiring {
		if until <= now {
			m.forget(records)
			delete(m.expiring, until)
		}
	}
	for name, s := range m.scopes {
		if s.records == 0 && s.forgotten+2*longest < now { // twice, for a clock that is set back
			delete(m.scopes, name)
		}
	}
}

func (m *Memory) forget(records []record) {
	for _, r := range records {
		delete(m.seen, r.id)
		s := r.scope
		s.records--
		s.forgotten = max(s.forgotten, r.issuedAt)
		if m.held[s.namespace]--; m.held[s.namespace] == 0 {
			delete(m.held, s.namespace)
		}
	}
}
