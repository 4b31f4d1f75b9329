package ledger

import (
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
)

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
		if !list.exists() || l.Key(list.key).Standing != Managed || list.meta.DeletionTimestamp != nil && now >= list.lastExpiry {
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
			if count += len(r.Indices); since.IsZero() || r.UngrantedAt < since.Unix() {
				since = time.Unix(r.UngrantedAt, 0)
			}
		}
	}
	return count, since
}
