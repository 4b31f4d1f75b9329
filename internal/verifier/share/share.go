// Package share divides what all namespaces use, so that none can take it from the others.
package share

import "sync"

// A namespace may hold this many times what is still free. So it gets four fifths of
// what the others leave, and there is room for the next one.
const shareOfFree = 4

// A Pool is a number of places or bytes. It is safe for concurrent use.
type Pool struct {
	capacity, guaranteed int

	mu   sync.Mutex
	used int
	held map[string]int
}

// NewPool returns an empty pool. A namespace can have the guaranteed amount whatever the
// others hold, even past the capacity. So callers must not be able to make names up.
func NewPool(capacity, guaranteed int) *Pool {
	return &Pool{capacity: capacity, guaranteed: guaranteed, held: map[string]int{}}
}

// NewPlaces returns a pool of places for requests, with a sixteenth guaranteed.
func NewPlaces(capacity int) *Pool { return NewPool(capacity, max(capacity/16, 1)) }

// Take gives a namespace n more, unless that is past its share. It does not wait.
func (p *Pool) Take(namespace string, n int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	held, free := p.held[namespace], p.capacity-p.used
	if held+n > p.guaranteed && (n > free || held >= shareOfFree*free) {
		return false
	}
	p.add(namespace, n)
	return true
}

// Release gives back what was taken.
func (p *Pool) Release(namespace string, n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.add(namespace, -n)
}

func (p *Pool) add(namespace string, n int) {
	p.used += n
	if p.held[namespace] += n; p.held[namespace] == 0 {
		delete(p.held, namespace)
	}
}

// Held returns what a namespace has taken.
func (p *Pool) Held(namespace string) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.held[namespace]
}
