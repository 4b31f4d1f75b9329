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
	expiring map[int64]map[batch][]id // by the second in which they go
	held     map[string]int           // records by namespace
	scopes   map[scopeName]*scope
	sweptAt  int64
}

// A batch is what some records share. They hold no pointer themselves, so the garbage
// collector need not read them.
type batch struct {
	scope    *scope
	issuedAt int64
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
		seen: map[id]struct{}{}, expiring: map[int64]map[batch][]id{}, held: map[string]int{}, scopes: map[scopeName]*scope{},
	}
}

// Spend implements [Store].
func (m *Memory) Spend(_ context.Context, use Use) error {
	record := use.id()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sweep(m.now().Unix())
	b := batch{m.scope(scopeName{use.Namespace, use.Audience}), use.IssuedAt.Unix()}
	switch _, used := m.seen[record]; {
	case used:
		return errUsed
	case b.issuedAt <= b.scope.forgotten:
		return errForgotten
	case m.held[use.Namespace] >= shareOfFree*(m.capacity-len(m.seen)):
		return errFull
	}
	until := b.issuedAt + use.seconds()
	m.seen[record] = struct{}{}
	if m.expiring[until] == nil {
		m.expiring[until] = map[batch][]id{}
	}
	m.expiring[until][b] = append(m.expiring[until][b], record)
	m.held[use.Namespace]++
	b.scope.records++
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
	for until, batches := range m.expiring {
		if until <= now {
			for b, records := range batches {
				m.forget(b, records)
			}
			delete(m.expiring, until)
		}
	}
	for name, s := range m.scopes {
		if s.records == 0 && s.forgotten+2*longest < now { // twice, for a clock that is set back
			delete(m.scopes, name)
		}
	}
}

func (m *Memory) forget(b batch, records []id) {
	for _, record := range records {
		delete(m.seen, record)
	}
	s := b.scope
	s.records -= len(records)
	s.forgotten = max(s.forgotten, b.issuedAt)
	if m.held[s.namespace] -= len(records); m.held[s.namespace] == 0 {
		delete(m.held, s.namespace)
	}
}
