package ledger

import (
	"bytes"
	"crypto/rand"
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

// A Reservation describes entries that are reserved for an issuance. It stays until the
// Secret is seen to hold the tokens, so a write that fails uses nothing up.
type Reservation struct {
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

// Reserve makes the owner's one reservation fit an order, and be as described. The owner is
// told when that is stored.
func (l *Ledger) Reserve(order Order, reservation Reservation) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := l.reusable(order, reservation.Inputs)
	if r == nil {
		var err error
		if r, err = l.take(order); err != nil {
			return err
		}
		r.reservation = new(Reservation)
	}
	reservation.Sent = r.reservation.Sent
	if !reservation.Sent {
		r.Content, r.Terms = Named(order.Content), order.Terms
	}
	r.ExpiresAt, r.reservation = max(r.ExpiresAt, order.ExpiresAt), &reservation
	r.list.lastExpiry = max(r.list.lastExpiry, r.ExpiresAt)
	r.touch()
	l.ListChanged(r.list.name)
	return nil
}

// reusable returns the owner's reservation if it can serve an order, and else gives it up.
func (l *Ledger) reusable(order Order, inputs []byte) *record {
	records := l.byOwner[order.Owner.NamespacedName]
	i := slices.IndexFunc(records, func(r *record) bool { return r.reservation != nil })
	if i < 0 {
		return nil
	}
	r := records[i]
	if r.list.key == order.Key && r.owner == order.Owner && len(r.Indices) == order.Count && r.status() == statuslist.Valid &&
		!r.list.dormant(l.Key(order.Key), l.Now()) && (!r.reservation.Sent || bytes.Equal(r.reservation.Inputs, inputs)) {
		return r
	}
	if !r.reservation.Sent {
		l.giveUp(r)
	}
	r.reservation = nil
	return nil
}

// giveUp drops the record of entries that no token got.
func (l *Ledger) giveUp(r *record) {
	r.set(statuslist.Revoked)
	l.remove(r)
	l.ListChanged(r.list.name)
}

// Sent notes that tokens with a reservation's entries may have been stored.
func (l *Ledger) Sent(t *Token) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if r := l.find(t.IssuerKey, t.Entry); r != nil && r.reservation != nil {
		r.reservation.Sent = true
	}
}

// take records unused indices of the key's open list, or of a new one.
func (l *Ledger) take(order Order) (*record, error) {
	namespace := order.Owner.Namespace
	if l.counts[namespace]+order.Count > l.NamespaceCap && l.charged(order.Owner.NamespacedName)+order.Count > l.NamespaceCap {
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

// neighbourShare bounds what one SDCredential can take from the others: towards them it counts for
// one in so many of the cap, or for its largest batch. A namespace so gets 2.5 caps at most.
const neighbourShare = 4

// charged returns the unexpired tokens that count against an owner's next ones.
func (l *Ledger) charged(asking types.NamespacedName) (total int) {
	now := l.Now().Unix()
	for owner, records := range l.byOwner {
		if owner.Namespace != asking.Namespace {
			continue
		}
		count, share := 0, l.NamespaceCap/neighbourShare
		for _, r := range records {
			if r.ExpiresAt > now {
				count, share = count+len(r.Indices), max(share, len(r.Indices))
			}
		}
		if owner != asking {
			count = min(count, share)
		}
		total += count
	}
	return total
}

// start opens a list whose indices are in random order, and half of them decoys.
func (l *Ledger) start(key types.NamespacedName, capacity int) *list {
	prefix := strings.TrimRight(key.Name[:min(len(key.Name), 40)], ".-")
	name := types.NamespacedName{Namespace: key.Namespace, Name: prefix + "-" + strings.ToLower(rand.Text()[:16])}
	var seed [32]byte
	rand.Read(seed[:])
	s := &list{
		name: name, key: key, origin: origin{keyUID: l.Key(key).UID}, uri: l.PublicURL + "/v1/status/" + name.String(),
		statuses: statuslist.New(2 * capacity), records: map[int]*record{},
		free: mathrand.New(mathrand.NewChaCha8(seed)).Perm(2 * capacity)[:capacity],
	}
	l.lists[name], l.open[key] = s, s
	return s
}
