package ledger

import (
	"context"
	"errors"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/types"
)

// maxLeeway is how long past its expiry a policy can accept a token.
const maxLeeway = 5 * time.Minute

// An Outcome is what came of [Ledger.Maintain].
type Outcome struct {
	Key types.NamespacedName
	// Next is when to call again by the ledger's clock, and Retry after how much real
	// time. Either may be zero.
	Next  time.Time
	Retry time.Duration

	// Failure is why the list could not be signed or written.
	Failure error
	// Contested says that something else keeps undoing the list's writes.
	Contested bool
	// Ungranted says that tokens were newly suspended for want of a grant.
	Ungranted bool
}

// Maintain reads, settles, signs, stores and removes a list as is due. Before it
// settles the list it calls admit, which must pass every receipt that names the list to
// [Ledger.Admit].
func (l *Ledger) Maintain(ctx context.Context, name types.NamespacedName, admit func() error) (Outcome, error) {
	err := l.refresh(ctx, name)
	s := l.known(name)
	if s == nil {
		return Outcome{}, err
	}
	key, now, outcome := l.Key(s.key), l.Now(), Outcome{Key: s.key}
	l.noteRead(s, err, now, &outcome)
	if err != nil {
		return outcome, nil
	}
	if key.Management == Foreign {
		return Outcome{}, l.handOver(ctx, s)
	}
	if key.Management == Pending {
		return Outcome{}, nil
	}
	if l.dueToSettle(s, key, now) {
		if err := admit(); err != nil {
			return Outcome{}, err
		}
		l.settle(s, key, now)
	}
	if l.servedOut(s, key, now) {
		l.discard(ctx, s, &outcome)
	} else {
		l.save(ctx, s, key, &outcome)
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	l.prune(s, now)
	if l.lists[name] != s {
		return outcome, nil
	}
	l.noteLapse(s, key.Signer == nil || outcome.Failure != nil, now)
	outcome.Next = now.Add(ResignAfter)
	lag := now.Sub(l.surely(now))
	for _, t := range []time.Time{s.signedAt.Add(ResignAfter), s.signedAt.Add(Validity), s.restoreEnd().Add(lag), time.Unix(s.lastExpiry, 0).Add(lag)} {
		if t.After(now) && t.Before(outcome.Next) {
			outcome.Next = t
		}
	}
	return outcome, nil
}

// noteRead has a list that cannot be read fail as a write would, until it can be read again.
func (l *Ledger) noteRead(s *list, err error, now time.Time, outcome *Outcome) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		l.failed(s, fmt.Errorf("%w %s: %w", errUnread, s.name.Name, err), outcome)
		l.noteLapse(s, true, now)
	} else if errors.Is(s.pace.failure, errUnread) {
		s.pace.recovered()
	}
}

var errUnread = errors.New("reading the status list")

// noteLapse tells the owners when a list's signature has expired and cannot be made anew, and
// when that is over. One that is only about to be signed, as after a long stop, is no news.
func (l *Ledger) noteLapse(s *list, stuck bool, now time.Time) {
	expired := s.exists() && !now.Before(s.signedAt.Add(Validity))
	if lapsed := expired && (stuck || s.lapsed); lapsed != s.lapsed {
		s.lapsed = lapsed
		l.wakeOwners(s)
	}
}

// handOver drops what this process meant to do with a list that is now another's.
func (l *Ledger) handOver(ctx context.Context, s *list) error {
	l.mu.Lock()
	inUse := s.free != nil || s.changes > s.saved || !s.exists()
	s.inherited = true
	if inUse {
		l.forget(s)
	}
	l.mu.Unlock()
	if inUse {
		return l.reload(ctx, s.name)
	}
	return nil
}

// dueToSettle reports whether to close a list that an earlier process left open. One
// with partial records waits until every Secret that could complete them can be read.
func (l *Ledger) dueToSettle(s *list, key Key, now time.Time) bool {
	if key.Management != Managed {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if s.adopt(key, l.surely(now), now.Add(max(l.skew(now), 0))) {
		l.wakeOwners(s)
	}
	return s.inherited && !s.closed && s.restoredAt == 0 && (l.AllSeen(s.key) || key.Signer != nil && !s.partial)
}

func (l *Ledger) settle(s *list, key Key, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s.partial { // it outlasts the tokens that it has just revoked without knowing them
		s.lastExpiry, s.partial = max(s.lastExpiry, now.Add(key.Longest).Unix()), false
	}
	s.sealing = true
	l.close(s)
}

// servedOut reports whether a list's tokens have all expired. With partial records that
// is unknown, and it goes only a day after its key.
func (l *Ledger) servedOut(s *list, key Key, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	now = l.surely(now)
	abandoned := key.Management == Absent && !now.Before(s.signedAt.Add(Validity)) && !now.Before(s.meta.CreationTimestamp.Add(Validity))
	if now.Unix() < s.lastExpiry || s.partial && !abandoned || !s.closed && s.restoredAt != 0 {
		return false
	}
	l.close(s)
	return true
}

// prune forgets the records that no verifier accepts any more, and with the last of
// them a list that is no longer stored.
func (l *Ledger) prune(s *list, now time.Time) {
	past := l.surely(now).Add(-maxLeeway).Unix()
	for _, r := range s.records {
		if r.ExpiresAt <= past {
			l.remove(r)
		}
	}
	if !s.exists() && s.lastExpiry <= past && l.lists[s.name] == s {
		l.forget(s)
	}
}
