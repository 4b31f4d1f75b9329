package ledger

import (
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// maxWeight keeps a list's records well below what the API server stores.
const maxWeight = 900 << 10

// A CapError says that a namespace has all the tokens that it may have.
type CapError struct{ Cap int }

func (e *CapError) Error() string {
	return fmt.Sprintf("the namespace is at its cap of %d unexpired tokens", e.Cap)
}

// Allocate records count new tokens in a list that is already published. It fills
// in the list and the indices of entry, and returns them as references too.
func (l *Ledger) Allocate(ctx context.Context, key types.NamespacedName, owner Owner, entry *Entry, count int) ([]sdjwt.StatusReference, error) {
	if refs, err := l.take(nil, key, owner, entry, count); refs != nil || err != nil {
		return refs, err
	}
	l.arriving.Lock()
	defer l.arriving.Unlock()
	if refs, err := l.take(nil, key, owner, entry, count); refs != nil || err != nil {
		return refs, err
	}
	fresh, err := l.create(ctx, key, max(count, l.ListCapacity))
	if err != nil {
		return nil, err
	}
	return l.take(fresh, key, owner, entry, count)
}

// take hands out indices of the key's open list, which becomes fresh if that is
// given. It returns nil if there is no room.
func (l *Ledger) take(fresh *list, key types.NamespacedName, owner Owner, entry *Entry, count int) ([]sdjwt.StatusReference, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if fresh != nil {
		l.lists[fresh.name], l.open[key] = fresh, fresh
		l.ListChanged(fresh.name)
	}
	if l.counts[owner.Namespace]+count > l.NamespaceCap && l.unexpired(owner.Namespace)+count > l.NamespaceCap {
		return nil, &CapError{l.NamespaceCap}
	}
	in := l.open[key]
	if in == nil {
		return nil, nil
	}
	in.weight += 150 + len(owner.Namespace) + len(owner.Name) + 6*count + 20*len(entry.Types)
	if len(in.free) < count || in.weight > maxWeight && in != fresh {
		l.close(in)
		l.ListChanged(in.name)
		return nil, nil
	}
	entry.Indices, in.free = slices.Clone(in.free[:count]), in.free[count:]
	*entry = l.add(in, owner, *entry).Entry

	refs := make([]sdjwt.StatusReference, count)
	for i, index := range entry.Indices {
		refs[i] = sdjwt.StatusReference{URI: in.uri, Index: index}
	}
	return refs, nil
}

// Release drops the record of tokens that were never handed out, so that they do
// not count against the cap. Their indices are not used again.
func (l *Ledger) Release(key types.NamespacedName, entry Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	in := l.lists[types.NamespacedName{Namespace: key.Namespace, Name: entry.List}]
	if in == nil || in.records[entry.Indices[0]] == nil {
		return
	}
	l.remove(in.records[entry.Indices[0]])
	for _, index := range entry.Indices {
		in.statuses.Set(index, statuslist.Revoked) // worth no write of its own
	}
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

func (l *Ledger) close(s *list) {
	if l.open[s.key] == s {
		delete(l.open, s.key)
	}
	if !s.closed {
		s.closed, s.free = true, nil
		s.changes++
	}
}

// create publishes an empty list.
func (l *Ledger) create(ctx context.Context, keyName types.NamespacedName, capacity int) (*list, error) {
	key := l.Key(keyName)
	if key == nil || key.Signer == nil {
		return nil, fmt.Errorf("IssuerKey %s cannot sign a status list", keyName)
	}
	prefix := strings.TrimRight(keyName.Name[:min(len(keyName.Name), 40)], ".-")
	name := types.NamespacedName{Namespace: keyName.Namespace, Name: prefix + "-" + strings.ToLower(rand.Text()[:16])}
	var seed [32]byte
	rand.Read(seed[:])
	s := &list{
		name: name, key: keyName, keyUID: key.UID, judged: true, uri: l.PublicURL + "/v1/status/" + name.String(),
		statuses: statuslist.New(2 * capacity), records: map[int]*record{},
		free: mathrand.New(mathrand.NewChaCha8(seed)).Perm(2 * capacity)[:capacity],
	}
	s.meta.Namespace, s.meta.Name = name.Namespace, name.Name
	draft := s.draft()
	object, err := draft.object(key.Signer, l.Now())
	if err == nil {
		err = l.Writer.Create(ctx, object)
	}
	if err != nil {
		return nil, fmt.Errorf("creating a status list: %w", err)
	}
	s.stored(object)
	return s, nil
}
