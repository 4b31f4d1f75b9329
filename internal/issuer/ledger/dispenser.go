package ledger

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A block's unused entries count against the cap, so its size follows demand between these
// bounds, and is one in blockShare of the cap at most.
const (
	minBlock   = 32
	maxBlock   = 512
	blockShare = 20
	// minOrders is how many orders a block should serve, however large each is.
	minOrders = 16
)

// A block is handed out for ten times its tokens' duration, but no longer than a list goes
// unwritten anyway.
const (
	blockDurations = 10
	maxBlockUse    = time.Hour
)

// A Dispenser hands out one owner's entries from blocks that are stored ahead, so that few
// tokens cost a write. Only this process knows which are unused, so none is used twice.
type Dispenser struct {
	ledger *Ledger // whose lock guards the rest

	size       int
	order      Order   // that the block was reserved for
	block      *record // nil if there is none
	used       int     // of its entries
	returned   []sdjwt.StatusReference
	lastExpiry int64 // of the tokens that got entries of the block
}

// NewDispenser returns a dispenser that has no block yet.
func (l *Ledger) NewDispenser() *Dispenser { return &Dispenser{ledger: l, size: minBlock} }

// ErrNotStored says that a block waits for its write. The owner is told when that has ended,
// and the block serves a later order however long that takes.
var ErrNotStored = errors.New("the status list has yet to be stored")

// Take returns entries that are stored and valid, and were never handed out before. It never waits.
func (d *Dispenser) Take(order Order) (taken []sdjwt.StatusReference, _ error) {
	d.ledger.mu.Lock()
	defer d.ledger.mu.Unlock()
	if !d.serves(order) {
		if d.block != nil && d.unused() >= order.Count {
			d.size = max(d.size/2, minBlock)
		}
		d.finish()
		if err := d.refill(order); err != nil {
			return nil, err
		}
	}
	if !d.block.stored() {
		return nil, cmp.Or(d.block.list.pace.failure, ErrNotStored)
	}
	if len(d.returned) >= order.Count {
		taken, d.returned = slices.Clone(d.returned[:order.Count]), d.returned[order.Count:]
	} else {
		taken = references(d.block.list.uri, d.block.Indices[d.used:][:order.Count])
		d.used += order.Count
	}
	d.lastExpiry = max(d.lastExpiry, order.ExpiresAt)
	if d.unused() < order.Count {
		d.size = min(d.size*2, maxBlock)
		d.finish()
	}
	return taken, nil
}

// Return takes back entries that no token got, so that failing to sign uses up next to nothing.
func (d *Dispenser) Return(entries []sdjwt.StatusReference) {
	d.ledger.mu.Lock()
	defer d.ledger.mu.Unlock()
	if len(entries) > 0 && d.block != nil && entries[0].URI == d.block.list.uri && slices.Contains(d.block.Indices, entries[0].Index) {
		d.returned = append(d.returned, entries...)
	}
}

func (d *Dispenser) unused() int { return len(d.block.Indices) - d.used }

// onRecord reports whether the block has not been forgotten, alone or with its list.
func (d *Dispenser) onRecord() bool {
	return d.block != nil && d.ledger.find(d.order.Key, d.block.Entry) == d.block
}

func (d *Dispenser) serves(order Order) bool {
	if !d.onRecord() || d.unused() < order.Count || order.ExpiresAt > d.block.ExpiresAt || order.Key != d.order.Key || order.Owner != d.order.Owner ||
		order.Content != d.order.Content || order.Rule != d.order.Rule || !slices.Equal(order.Types, d.order.Types) {
		return false
	}
	t, ours := d.ledger.tokenOf(d.block, d.ledger.Now())
	return ours && t.Status == statuslist.Valid && t.UID == order.Owner.UID
}

// refill reserves a block that serves a whole number of orders like this one, or else this one alone.
func (d *Dispenser) refill(order Order) (err error) {
	l := d.ledger
	if in := l.open[order.Key]; in != nil && in.pace.failure != nil {
		return in.pace.failure
	}
	single := order
	single.Content = Named(order.Content)
	block := single
	block.Count *= max(min(max(d.size, minOrders*order.Count), l.NamespaceCap/blockShare, l.ListCapacity)/order.Count, 1)
	block.ExpiresAt += min(blockDurations*max(order.ExpiresAt-l.Now().Unix(), 0), int64(maxBlockUse/time.Second))
	if d.block, err = l.take(block); err != nil {
		single.ExpiresAt = block.ExpiresAt // it too must outlast its write
		if d.block, err = l.take(single); err != nil {
			return err
		}
	}
	d.order, d.block.list.pace.urgent = order, true
	d.block.touch()
	l.ListChanged(d.block.list.name)
	return nil
}

// finish cuts a block's record down to the tokens that it got, so that it counts against the
// cap no longer than they do. That is worth no write of its own.
func (d *Dispenser) finish() {
	switch r := d.block; {
	case !d.onRecord():
	case d.used == 0:
		d.ledger.giveUp(r)
	default:
		d.ledger.counts[r.owner.Namespace] -= d.unused()
		r.Indices, r.ExpiresAt = r.Indices[:d.used], d.lastExpiry
	}
	d.block, d.used, d.returned, d.lastExpiry = nil, 0, nil, 0
}
