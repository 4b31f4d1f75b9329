package ledger

import (
	"context"
	"errors"
	"slices"

	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
)

// An Origin says how far a list's owners can be taken at their word.
type Origin int

// The origins.
const (
	// Settled: an owner that is absent, or has another UID, was deleted.
	Settled Origin = iota
	// Restored: owners may be yet to come back, with new UIDs.
	Restored
	// Unknown: the list's IssuerKey has not been seen.
	Unknown
)

// A Token is the record of one issuance, to read and to pass to [Ledger.Update].
type Token struct {
	Entry
	IssuerKey types.NamespacedName
	UID       types.UID
	Status    statuslist.Status
	Origin    Origin

	record *record
}

// Tokens returns the records of an owner that a verifier could still accept.
func (l *Ledger) Tokens(owner types.NamespacedName) (tokens []Token) {
	now := l.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range l.byOwner[owner] {
		if r.stale(now) {
			continue
		}
		t := Token{Entry: r.Entry, IssuerKey: r.list.key, UID: r.owner.UID, Status: r.list.statuses.Get(r.Indices[0]), record: r}
		if !r.list.judged {
			t.Origin = Unknown
		} else if !r.list.graceUntil.IsZero() {
			t.Origin = Restored
		}
		tokens = append(tokens, t)
	}
	return tokens
}

// Update takes over the UID, terms and status of tokens, and writes each list in
// which they have an unwritten change. Nothing lifts a revocation.
func (l *Ledger) Update(ctx context.Context, tokens []Token) error {
	var lists []*list
	l.mu.Lock()
	for _, t := range tokens {
		r := t.record
		if r.owner.UID != t.UID {
			r.list.changes++
		}
		r.owner.UID, r.Terms = t.UID, t.Terms
		r.list.set(r.Indices, t.Status)
		if r.list.changes > r.list.saved && !slices.Contains(lists, r.list) {
			lists = append(lists, r.list)
		}
	}
	l.mu.Unlock()
	return l.saveAll(ctx, lists)
}

func (l *Ledger) saveAll(ctx context.Context, lists []*list) (err error) {
	for _, list := range lists {
		err = errors.Join(err, l.save(ctx, list))
	}
	return err
}

// Deleted revokes the tokens of an owner whose deletion was seen. The next
// [Ledger.Update] of them writes that.
func (l *Ledger) Deleted(owner Owner) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range l.byOwner[owner.NamespacedName] {
		if r.owner.UID == owner.UID {
			r.list.set(r.Indices, statuslist.Revoked)
		}
	}
}

// Admit records the entries of a receipt that key signed, where they are missing.
func (l *Ledger) Admit(ctx context.Context, key types.NamespacedName, owner Owner, entries []Entry) error {
	now := l.Now()
	for _, entry := range entries {
		if (&record{Entry: entry}).stale(now) || validation.IsDNS1123Subdomain(entry.List) != nil {
			continue
		}
		in, err := l.fetch(ctx, types.NamespacedName{Namespace: key.Namespace, Name: entry.List})
		if err != nil {
			return err
		}
		l.mu.Lock()
		if in != nil && l.lists[in.name] == in && in.key == key && in.holds(entry.Indices) && in.records[entry.Indices[0]] == nil {
			l.add(in, owner, entry)
		}
		l.mu.Unlock()
	}
	return nil
}

// maxUnwritten bounds the size of a receipt.
const maxUnwritten = 16

// Unwritten returns the owner's entries that its next receipt must carry. It
// writes those that a receipt signed by key cannot vouch for, or has no room for.
func (l *Ledger) Unwritten(ctx context.Context, key, owner types.NamespacedName, carry bool) ([]Entry, error) {
	now := l.Now().Unix()
	var entries []Entry
	var lists []*list
	l.mu.Lock()
	for _, r := range l.byOwner[owner] {
		if !r.saved && r.ExpiresAt > now && r.list.statuses.Get(r.Indices[0]) != statuslist.Revoked {
			entries, carry = append(entries, r.Entry), carry && r.list.key == key && len(entries) < maxUnwritten
			lists = append(lists, r.list)
		}
	}
	if carry {
		l.mu.Unlock()
		return entries, nil
	}
	for _, list := range lists {
		list.changes++
	}
	l.mu.Unlock()
	return nil, l.saveAll(ctx, lists)
}
