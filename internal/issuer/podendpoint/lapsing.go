package podendpoint

import (
	"maps"
	"time"
)

// A lapsing map forgets an entry some time after its expiry, and never before. Its zero
// value is empty.
type lapsing[K comparable, V any] struct {
	entries map[K]lapsingEntry[V]
	sweptAt time.Time
}

type lapsingEntry[V any] struct {
	value  V
	expiry time.Time
}

const sweepInterval = time.Minute

func (m *lapsing[K, V]) get(key K) (V, bool) {
	entry, ok := m.entries[key]
	return entry.value, ok
}

func (m *lapsing[K, V]) set(key K, value V, expiry, now time.Time) {
	if m.entries == nil {
		m.entries = map[K]lapsingEntry[V]{}
	}
	if now.Sub(m.sweptAt).Abs() >= sweepInterval {
		maps.DeleteFunc(m.entries, func(_ K, entry lapsingEntry[V]) bool { return entry.expiry.Before(now) })
		m.sweptAt = now
	}
	m.entries[key] = lapsingEntry[V]{value, expiry}
}
