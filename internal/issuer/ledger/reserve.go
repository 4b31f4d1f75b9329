package ledger

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
)

// maxWeight keeps a list's records well below what the API server stores.
const maxWeight = 900 << 10

// A CapError says that a namespace has all the tokens that it may have.
type CapError struct{ Cap int }

func (e *CapError) Error() string {
	return fmt.Sprintf("the namespace is at its cap of %d unexpired tokens", e.Cap)
}

// A Spare describes entries that are reserved for an issuance. It stays until the
// Secret is seen to hold the tokens, so a write that fails uses nothing up.
type Spare struct {
	// At is the time that the tokens are to be dated.
	At time.Time
	// Inputs is the digest of what they are to say.
	Inputs []byte
	// Sent says that tokens with these entries went to the API server, and may have
	// been stored. The entries then serve no other inputs.
	Sent bool
	// Background says that no one waits for the tokens, so others go first.
	Background bool
}

// An Order asks for entries. Its Entry has neither list nor indices, and its content
// is [Named].
type Order struct {
	Key   types.NamespacedName
	Owner Owner
	Entry
	Count int
}

// Reserve makes the owner's one spare fit an order, and be as spare describes. The owner is
// told when that is stored.
func (l *Ledger) Reserve(order Order, spare Spare) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := l.reusable(order, spare.Inputs)
	if r == nil {
		var err error
		if r, err = l.take(order); err != nil {
			return err
		}
		r.spare = new(Spare)
	}
	if spare.Sent = r.spare.Sent; !spare.Sent {
		r.Content, r.Terms = Named(order.Content), order.Terms
	}
	r.ExpiresAt, r.spare = max(r.ExpiresAt, order.ExpiresAt), &spare
	r.list.lastExpiry = max(r.list.lastExpiry, r.ExpiresAt)
	r.touch()
	l.ListChanged(r.list.name)
	return nil
}

// reusable returns the owner's spare if it can serve an order, and else gives it up.
func (l *Ledger) reusable(order Order, inputs []byte) *record {
	records := l.byOwner[order.Owner.NamespacedName]
	i := slices.IndexFunc(records, func(r *record) bool { return r.spare != nil })
	if i < 0 {
		return nil
	}
	r := records[i]
	if r.list.key == order.Key && r.owner == order.Owner && len(r.Indices) == order.Count && r.status() == statuslist.Valid &&
		!r.list.dormant(l.Key(order.Key), l.Now()) && (!r.spare.Sent || bytes.Equal(r.spare.Inputs, inputs)) {
		return r
	}
	if !r.spare.Sent {
		r.set(statuslist.Revoked)
		l.remove(r)
		l.ListChanged(r.list.name)
	}
	r.spare = nil
	return nil
}

// Sent notes that tokens with a spare's entries may have been stored.
func (l *Ledger) Sent(t *Token) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if r := l.find(t.IssuerKey, t.Entry); r != nil && r.spare != nil {
		r.spare.Sent = true
	}
}

// ReserveBlock records entries that the caller hands out itself, for tokens that expire
// by the order's time, and waits until they are stored.
func (l *Ledger) ReserveBlock(ctx context.Context, order Order) (Token, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if in := l.open[order.Key]; in != nil && in.pace.failure != nil {
		return Token{}, in.pace.failure
	}
	order.Content = Named(order.Content)
	r, err := l.take(order)
	if err != nil {
		return Token{}, err
	}
	r.touch()
	r.list.pace.urgent = true
	l.ListChanged(r.list.name)
	for !r.stored() {
		if l.lists[r.list.name] != r.list {
			return Token{}, errors.New("the status list is no longer this install's")
		}
		if err := cmp.Or(l.awaitWrite(ctx, r.list), r.list.pace.failure); err != nil {
			if r.set(statuslist.Revoked); r.list.records[r.Indices[0]] == r {
				l.remove(r)
			}
			return Token{}, err
		}
	}
	t, _ := l.tokenOf(r, l.Now())
	return t, nil
}

// trim cuts a block's record down to its first entries, whose tokens expire by expiresAt.
func (l *Ledger) trim(block *Token, used int, expiresAt int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if r := l.find(block.IssuerKey, block.Entry); r != nil {
		l.counts[r.owner.Namespace] -= len(r.Indices) - used
		r.Indices, r.ExpiresAt = block.Indices[:used], expiresAt
	}
}

// awaitWrite lets go of the lock until a list's next write has ended.
func (l *Ledger) awaitWrite(ctx context.Context, s *list) error {
	if s.outcome == nil {
		s.outcome = make(chan struct{})
	}
	outcome := s.outcome
	l.mu.Unlock()
	defer l.mu.Lock()
	select {
	case <-outcome:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// take records unused indices of the key's open list, or of a new one.
func (l *Ledger) take(order Order) (*record, error) {
	namespace := order.Owner.Namespace
	if l.counts[namespace]+order.Count > l.NamespaceCap && l.unexpired(namespace)+order.Count > l.NamespaceCap {
		return nil, &CapError{l.NamespaceCap}
	}
	weight := 150 + len(namespace) + len(order.Owner.Name) + 6*order.Count + 20*len(order.Types)
	in := l.open[order.Key]
	if in != nil && (len(in.free) < order.Count || in.weight+weight > maxWeight) {
		l.close(in)
		l.ListChanged(in.name)
		in = nil
	}
	if in == nil {
		in = l.start(order.Key, max(order.Count, l.ListCapacity))
	}
	order.Indices, in.free, in.weight = slices.Clone(in.free[:order.Count]), in.free[order.Count:], in.weight+weight
	return l.add(in, order.Owner, order.Entry), nil
}

func (l *Ledger) unexpired(namespace string) (count int) {
	now := l.Now().Unix()
	for owner, records := range l.byOwner {
		if owner.Namespace != namespace {
			continue
		}
		for _, r := range records {
			if r.ExpiresAt > now {
				count += len(r.Indices)
			}
		}
	}
	return count
}

// start opens a list whose indices are in random order, and half of them decoys.
func (l *Ledger) start(key types.NamespacedName, capacity int) *list {
	prefix := strings.TrimRight(key.Name[:min(len(key.Name), 40)], ".-")
	name := types.NamespacedName{Namespace: key.Namespace, Name: prefix + "-" + strings.ToLower(rand.Text()[:16])}
	var seed [32]byte
	rand.Read(seed[:])
	s := &list{
		name: name, key: key, keyUID: l.Key(key).UID, uri: l.PublicURL + "/v1/status/" + name.String(),
		statuses: statuslist.New(2 * capacity), records: map[int]*record{},
		free: mathrand.New(mathrand.NewChaCha8(seed)).Perm(2 * capacity)[:capacity],
	}
	l.lists[name], l.open[key] = s, s
	return s
}
