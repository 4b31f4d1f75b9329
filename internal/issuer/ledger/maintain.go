package ledger

import (
	"context"
	"time"

	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
)

// RestoreGrace is how long a restored list waits for its owners.
const RestoreGrace = 10 * time.Minute

// Maintain settles, signs and removes a list as is due, and returns when to call
// again, or zero. Before it settles the list it calls admit, which must pass every
// receipt that names the list to [Ledger.Admit].
func (l *Ledger) Maintain(ctx context.Context, name types.NamespacedName, admit func() error) (time.Time, error) {
	s := l.known(name)
	if s == nil {
		return time.Time{}, nil
	}
	key, now := l.Key(s.key), l.Now()
	if key != nil && l.judge(s, key, now) {
		if err := admit(); err != nil {
			return time.Time{}, err
		}
		l.settle(s, key, now)
	}
	if l.prune(s, key, now) {
		return time.Time{}, l.discard(ctx, s)
	}
	if err := l.save(ctx, s); err != nil {
		return time.Time{}, err
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	next := now.Add(ResignAfter)
	for _, t := range []time.Time{s.signed.at.Add(ResignAfter), s.graceUntil, time.Unix(s.lastExpiry, 0)} {
		if t.After(now) && t.Before(next) {
			next = t
		}
	}
	return next, nil
}

// judge notes whether a list was restored, and reports whether to settle it now.
func (l *Ledger) judge(s *list, key *Key, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !s.judged && s.keyUID != key.UID {
		s.graceUntil = now.Add(RestoreGrace)
	}
	graceOver := !s.graceUntil.IsZero() && !now.Before(s.graceUntil)
	if graceOver {
		s.graceUntil = time.Time{}
	}
	if !s.judged || graceOver {
		s.judged = true
		l.wakeOwners(s)
	}
	if !s.graceUntil.IsZero() {
		return false
	}
	if s.keyUID != key.UID {
		s.keyUID = key.UID
		s.changes++
	}
	return !s.closed && l.open[s.key] != s
}

// settle closes a list that another process left open. Tokens that no one has
// claimed may be about, so their entries are revoked and the list outlasts them.
func (l *Ledger) settle(s *list, key *Key, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	claimed := allRevoked(s.statuses.Len())
	for _, r := range s.records {
		for _, index := range r.Indices {
			claimed.Set(index, statuslist.Valid)
		}
	}
	s.takeRevocations(claimed)
	s.lastExpiry = max(s.lastExpiry, now.Add(key.Longest).Unix())
	l.close(s)
	l.wakeOwners(s)
}

// prune drops records that no verifier accepts any more, and reports whether the
// list has served out.
func (l *Ledger) prune(s *list, key *Key, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range s.records {
		if r.stale(now) {
			l.remove(r)
		}
	}
	complete := s.closed || l.open[s.key] == s
	abandoned := key == nil && !now.Before(s.signed.at.Add(Validity)) && !s.meta.CreationTimestamp.Add(Validity).After(now)
	if now.Unix() < s.lastExpiry || !complete && !abandoned {
		return false
	}
	l.close(s)
	return true
}

func (l *Ledger) discard(ctx context.Context, s *list) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	object := &v1alpha1.StatusList{ObjectMeta: *s.meta.DeepCopy()}
	if err := l.Writer.Delete(ctx, object, client.Preconditions{UID: &object.UID}); client.IgnoreNotFound(err) != nil {
		return err
	}
	l.forget(s.name)
	return nil
}
