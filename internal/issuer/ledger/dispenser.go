package ledger

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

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
	ledger *Ledger
	turn   *semaphore.Weighted

	size       int
	order      Order // that the block was reserved for
	block      Token
	unused     []sdjwt.StatusReference // the end of the block
	returned   []sdjwt.StatusReference
	lastExpiry int64 // of the tokens that got entries of the block
}

// NewDispenser returns a dispenser that has no block yet.
func (l *Ledger) NewDispenser() *Dispenser {
	return &Dispenser{ledger: l, turn: semaphore.NewWeighted(1), size: minBlock}
}

// Take returns entries that are stored and valid, and were never handed out before.
func (d *Dispenser) Take(ctx context.Context, order Order) ([]sdjwt.StatusReference, error) {
	if err := d.turn.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer d.turn.Release(1)
	if !d.serves(order) {
		if len(d.unused) >= order.Count {
			d.size = max(d.size/2, minBlock)
		}
		d.finish()
		if err := d.refill(ctx, order); err != nil {
			return nil, err
		}
	}
	var taken []sdjwt.StatusReference
	if len(d.returned) >= order.Count {
		taken, d.returned = d.returned[:order.Count], d.returned[order.Count:]
	} else {
		taken, d.unused = d.unused[:order.Count], d.unused[order.Count:]
	}
	if d.lastExpiry = max(d.lastExpiry, order.ExpiresAt); len(d.unused) < order.Count {
		d.size = min(d.size*2, maxBlock)
		d.finish()
	}
	return slices.Clone(taken), nil
}

// Return takes back entries that no token got, so that failing to sign uses up next to nothing.
func (d *Dispenser) Return(entries []sdjwt.StatusReference) {
	if len(entries) == 0 || !d.turn.TryAcquire(1) {
		return
	}
	defer d.turn.Release(1)
	if entries[0].URI == d.block.URI && slices.Contains(d.block.Indices, entries[0].Index) {
		d.returned = append(d.returned, entries...)
	}
}

func (d *Dispenser) serves(order Order) bool {
	if len(d.unused) < order.Count || order.ExpiresAt > d.block.ExpiresAt || order.Key != d.order.Key || order.Owner != d.order.Owner ||
		order.Content != d.order.Content || order.Rule != d.order.Rule || !slices.Equal(order.Types, d.order.Types) {
		return false
	}
	t, ok := d.ledger.Token(order.Key, d.block.Entry)
	return ok && t.Stored && t.Status == statuslist.Valid && t.UID == order.Owner.UID
}

// blockFor returns the order for a block that serves a whole number of orders like this one.
func (d *Dispenser) blockFor(order Order) Order {
	l := d.ledger
	size := min(max(d.size, minOrders*order.Count), l.NamespaceCap/blockShare, l.ListCapacity)
	order.Count *= max(size/order.Count, 1)
	duration := max(order.ExpiresAt-l.Now().Unix(), 0)
	order.ExpiresAt += min(blockDurations*duration, int64(maxBlockUse/time.Second))
	return order
}

func (d *Dispenser) refill(ctx context.Context, order Order) (err error) {
	l, wanted := d.ledger, d.blockFor(order)
	d.block, err = l.ReserveBlock(ctx, wanted)
	if _, full := errors.AsType[*CapError](err); full && wanted.Count > order.Count {
		d.block, err = l.ReserveBlock(ctx, order)
	}
	if err == nil && d.block.Status != statuslist.Valid {
		return ErrStopped
	}
	d.order, d.unused, d.lastExpiry = order, d.block.References(), 0
	return err
}

// ErrStopped says that an owner's tokens were suspended or revoked while a block was stored.
var ErrStopped = errors.New("the SDCredential's tokens were stopped meanwhile")

// finish cuts a block's record down to the tokens that it got, so that it counts against the
// cap no longer than they do. That is worth no write of its own.
func (d *Dispenser) finish() {
	if d.lastExpiry != 0 {
		d.ledger.trim(&d.block, len(d.block.Indices)-len(d.unused), d.lastExpiry)
	}
	d.block, d.unused, d.returned, d.lastExpiry = Token{}, nil, nil, 0
}
