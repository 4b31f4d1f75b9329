package ledger

import (
	"context"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A Token is the record of one issuance, or of one block of entries.
type Token struct {
	Entry
	IssuerKey types.NamespacedName
	URI       string // the list's
	// UID is the owner's.
	UID    types.UID
	Status statuslist.Status
	Hold

	// Restoring says that its list comes from a backup, so that its owner may be yet to
	// come back, with a new UID.
	Restoring bool
	// Stored says that the API server has all of the above. Failure is why the list's
	// last write failed, or nil; a change that is made now would meet it too.
	Stored  bool
	Failure error
	// ListOutdated says that the signed list has expired or is behind, so that verifiers refuse
	// the tokens whatever their status.
	ListOutdated bool
	// Reservation is set while the entries wait for their tokens.
	Reservation *Reservation
}

// Is reports whether this is the record of an entry of key.
func (t *Token) Is(key types.NamespacedName, entry Entry) bool {
	return t.IssuerKey == key && t.List == entry.List && slices.Equal(t.Indices, entry.Indices)
}

// References returns what the tokens say of their status, one for each index.
func (t *Token) References() []sdjwt.StatusReference { return references(t.URI, t.Indices) }

func references(uri string, indices []int) (all []sdjwt.StatusReference) {
	for _, index := range indices {
		all = append(all, sdjwt.StatusReference{URI: uri, Index: index})
	}
	return all
}

// Tokens returns the records of an owner in the lists that this install looks after.
// Some may have expired.
func (l *Ledger) Tokens(owner types.NamespacedName) (tokens []Token) {
	now := l.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range l.byOwner[owner] {
		if t, ok := l.tokenOf(r, now); ok {
			tokens = append(tokens, t)
		}
	}
	return tokens
}

func (l *Ledger) tokenOf(r *record, now time.Time) (Token, bool) {
	key := l.Key(r.list.key)
	t := Token{
		Entry: r.Entry, IssuerKey: r.list.key, UID: r.owner.UID, Status: r.status(), Hold: r.Hold, URI: r.list.uri,
		Restoring: r.list.restoring(key, l.surely(now)), Stored: r.stored(), Failure: r.list.pace.failure, ListOutdated: r.listOutdated(),
	}
	if r.reservation != nil {
		t.Reservation = new(*r.reservation)
	}
	return t, key.ours() && !r.list.dormant(key, now)
}

func (l *Ledger) find(key types.NamespacedName, entry Entry) *record {
	if in := l.lists[types.NamespacedName{Namespace: key.Namespace, Name: entry.List}]; in != nil && in.key == key && len(entry.Indices) > 0 {
		return in.records[entry.Indices[0]]
	}
	return nil
}

// Update takes over the UID, terms, status and hold of tokens. Nothing lifts a
// revocation. The owner is told when the change is stored.
func (l *Ledger) Update(tokens []Token) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, t := range tokens {
		r := l.find(t.IssuerKey, t.Entry)
		if r == nil {
			continue
		}
		if r.owner.UID != t.UID || r.Rule != t.Rule || r.Hold != t.Hold {
			r.owner.UID, r.Terms, r.Hold = t.UID, t.Terms, t.Hold
			r.touch()
		}
		r.set(t.Status)
		if !r.stored() {
			l.ListChanged(r.list.name)
		}
	}
}

// Deleted revokes the tokens of an owner whose deletion was seen, even if an object of
// its name is restored before anyone looks.
func (l *Ledger) Deleted(owner Owner) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range l.byOwner[owner.NamespacedName] {
		if r.owner.UID == owner.UID && l.Key(r.list.key).Management != Foreign {
			r.set(statuslist.Revoked)
			l.ListChanged(r.list.name)
		}
	}
}

// Admit takes note of the entries on a receipt that key signed: they are in use. It
// records those that are missing, as they are from a list that was reverted, or whose
// records have the first layout.
func (l *Ledger) Admit(ctx context.Context, key types.NamespacedName, owner Owner, entries []Entry) error {
	for _, entry := range entries {
		if entry.ExpiresAt <= l.Now().Add(-maxLeeway).Unix() || validation.IsDNS1123Subdomain(entry.List) != nil {
			continue
		}
		name := types.NamespacedName{Namespace: key.Namespace, Name: entry.List}
		if l.known(name) == nil {
			if err := l.reload(ctx, name); err != nil {
				return err
			}
		}
		l.mu.Lock()
		if r, in := l.find(key, entry), l.lists[name]; r != nil && r.owner.NamespacedName == owner.NamespacedName {
			r.reservation = nil
		} else if r == nil && in != nil && in.key == key && in.holds(entry.Indices) {
			l.add(in, owner, entry).touch()
			l.ListChanged(name)
		}
		l.mu.Unlock()
	}
	return nil
}

// Usage describes a list, for metrics.
type Usage struct {
	Name     types.NamespacedName
	SignedAt time.Time
	Used     float64 // the share of its capacity that is on record
}

// Usage describes the stored lists of the keys that this install manages. A deleted
// key's lists are not among them, since no one expects those to be signed. Nor is one that
// only a finalizer keeps.
func (l *Ledger) Usage() (all []Usage) {
	now := l.Now().Unix()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, list := range l.lists {
		if !list.exists() || l.Key(list.key).Management != Managed || list.meta.DeletionTimestamp != nil && now >= list.lastExpiry {
			continue
		}
		used := 0
		for _, r := range list.records {
			used += len(r.Indices)
		}
		all = append(all, Usage{list.name, list.signedAt, float64(used) / float64(list.statuses.Len()/2)})
	}
	return all
}

// Ungranted counts the unexpired tokens of a key that are suspended since no grant
// allows them, and says since when the first has been.
func (l *Ledger) Ungranted(key types.NamespacedName) (count int, since time.Time) {
	now := l.Now().Unix()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, list := range l.lists {
		if list.key != key {
			continue
		}
		for _, r := range list.records {
			if r.UngrantedAt == 0 || r.ExpiresAt <= now || r.status() == statuslist.Revoked {
				continue
			}
			count += len(r.Indices)
			if since.IsZero() || r.UngrantedAt < since.Unix() {
				since = time.Unix(r.UngrantedAt, 0)
			}
		}
	}
	return count, since
}
