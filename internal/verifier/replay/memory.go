package replay

import (
	"context"
	"sync"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/share"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// DefaultCapacity is how many records a [Memory] holds unless its owner says.
const DefaultCapacity = 1_000_000

var errFull = sdjwt.Unavailable.Errorf("the replay store is full for this namespace; shorten keyBinding.maxAge, raise --replay-capacity or use Redis")

// Memory is a bounded [Store] for one process.
type Memory struct {
	now     func() time.Time
	room    *share.Pool
	started int64

	mu       sync.Mutex
	seen     map[ID]uint64            // the marks
	expiring map[int64]map[batch][]ID // by the second in which they go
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
		now: now, room: share.NewPool(capacity, 0), started: now().Unix(),
		seen: map[ID]uint64{}, expiring: map[int64]map[batch][]ID{}, scopes: map[scopeName]*scope{},
	}
}

// Spend implements [Store].
func (m *Memory) Spend(_ context.Context, use Use) error {
	record, mark := use.ID(), use.Mark()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sweep(m.now().Unix())
	b := batch{m.scope(scopeName{use.Namespace, use.Audience}), use.IssuedAt.Unix()}
	switch first, used := m.seen[record]; {
	case used && first == mark:
		return nil
	case used:
		return ErrUsed
	case b.issuedAt <= b.scope.forgotten:
		return ErrForgotten
	case !m.room.Take(use.Namespace, 1):
		return errFull
	}
	until := b.issuedAt + use.Seconds()
	m.seen[record] = mark
	if m.expiring[until] == nil {
		m.expiring[until] = map[batch][]ID{}
	}
	m.expiring[until][b] = append(m.expiring[until][b], record)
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
		if s.records == 0 && s.forgotten+2*MaxSeconds < now { // twice, for a clock that is set back
			delete(m.scopes, name)
		}
	}
}

func (m *Memory) forget(b batch, records []ID) {
	for _, record := range records {
		delete(m.seen, record)
	}
	s := b.scope
	s.records -= len(records)
	s.forgotten = max(s.forgotten, b.issuedAt)
	m.room.Release(s.namespace, len(records))
}
