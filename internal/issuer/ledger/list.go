package ledger

import (
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
)

// RestoreGrace is how long a restored list waits for its owners.
const RestoreGrace = 10 * time.Minute

// An Entry is the place of one issuance's tokens in a list.
type Entry struct {
	List      string `json:"list,omitempty"` // in the IssuerKey's namespace
	Indices   []int  `json:"idx"`
	ExpiresAt int64  `json:"exp"`
	// Content is a random name that renewals share while what is signed stays the same.
	Content string `json:"content"`
	grant.Terms
}

// A Hold is why a token is suspended. The two reasons come and go apart, and either
// may have to be judged while the other's cause cannot be seen.
type Hold struct {
	// Paused says that the owner's spec.state was Suspended when it was last seen.
	Paused bool `json:"paused,omitempty"`
	// UngrantedAt is the Unix time since which no grant allows the token, or 0.
	UngrantedAt int64 `json:"ungrantedAt,omitempty"`
}

type record struct {
	Entry
	Hold
	owner Owner

	list        *list
	reservation *Reservation // nil once a token has the entry
	changed     uint64       // the list's count of changes when this last changed
}

func (r *record) status() statuslist.Status { return r.list.statuses.Get(r.Indices[0]) }

func (r *record) stored() bool { return r.list.exists() && r.changed <= r.list.saved }

// listOutdated reports whether verifiers refuse the tokens because of the signed list alone.
func (r *record) listOutdated() bool {
	s := r.list
	return s.lapsed || s.signed != nil && s.signed.Check(r.Indices[0]) != nil
}

func (r *record) touch() {
	r.list.changes++
	r.changed = r.list.changes
}

// set changes the status of a record's tokens. Nothing lifts a revocation.
func (r *record) set(status statuslist.Status) {
	for _, index := range r.Indices {
		if old := r.list.statuses.Get(index); old != status && old != statuslist.Revoked {
			r.list.statuses.Set(index, status)
			r.list.pace.urgent = true
			r.touch()
		}
	}
}

// A list is a StatusList as it should be stored.
type list struct {
	name     types.NamespacedName
	key      types.NamespacedName
	uri      string
	statuses *statuslist.List
	records  map[int]*record // by first index
	// lastExpiry is when the last token that has an entry here expires.
	lastExpiry int64
	closed     bool
	// partial says that tokens may have entries that are not on record.
	partial bool

	origin

	free   []int // indices yet to hand out; only in a list that this process created
	weight int   // about the bytes of all records made
	// inherited says that the process which filled this list no longer does.
	inherited bool
	// sealing says that the next write revokes what is not on record. Only the draft has that
	// until it is stored, since this copy of the list may prove to lack the latest records.
	sealing bool

	storedList
	changes, saved uint64 // counts of changes made and written
	pace           pace
}

// An origin has the UIDs that the IssuerKey and the StatusList had when the list was last written.
// If both are new, the two come from a backup.
type origin struct {
	keyUID, ownUID types.UID
	restoredAt     int64
}

// A storedList is what the API server holds of a list.
type storedList struct {
	meta     metav1.ObjectMeta // zero if it holds nothing
	token    string
	signedAt time.Time
	// signed holds the token's statuses while they are behind the stored ones, and else is nil.
	signed *statuslist.List
	// lapsed says that the token has expired, and damaged that the stored statuses are not
	// as this process would write them.
	lapsed, damaged bool
}

func (s *list) exists() bool { return s.meta.UID != "" }

// dormant reports that a list is not stored and is not going to be, unless its key
// comes back or the clock is corrected.
func (s *list) dormant(key Key, now time.Time) bool {
	return !s.exists() && (key.Management == Absent || now.Unix() >= s.lastExpiry)
}

// restoring reports that owners may be yet to come back from a backup, with new UIDs.
func (s *list) restoring(key Key, now time.Time) bool {
	return s.exists() && s.ownUID != s.meta.UID && s.keyUID != key.UID || s.restoredAt != 0 && now.Before(s.restoreEnd())
}

func (s *list) restoreEnd() time.Time { return time.Unix(s.restoredAt, 0).Add(RestoreGrace) }

// adopt ties a list to the key that is there now, and starts or ends a restore's grace
// period. It reports whether the owners need a new look. The period starts by the later of the two
// clocks and ends by the earlier.
func (s *list) adopt(key Key, earlier, later time.Time) (changed bool) {
	moved := s.exists() && s.ownUID != s.meta.UID
	switch {
	case moved && s.keyUID != key.UID, s.restoredAt > later.Add(MaxSkew).Unix():
		s.restoredAt, s.inherited, changed = later.Unix(), true, true
	case s.restoredAt != 0 && !earlier.Before(s.restoreEnd()):
		s.restoredAt, changed = 0, true
	}
	if changed || moved || s.keyUID != key.UID {
		s.keyUID, s.ownUID = key.UID, s.meta.UID
		s.changes++
	}
	return changed
}

// sealed returns the statuses with each entry revoked that no record claims. Mostly none of
// them was ever used, but a list from a backup lacks the records that were made after it.
func (s *list) sealed() *statuslist.List {
	statuses := allRevoked(s.statuses.Len())
	for _, r := range s.records {
		for _, index := range r.Indices {
			statuses.Set(index, s.statuses.Get(index))
		}
	}
	return statuses
}

func (s *list) takeRevocations(theirs *statuslist.List) {
	for i := range min(theirs.Len(), s.statuses.Len()) {
		if theirs.Get(i) == statuslist.Revoked {
			s.statuses.Set(i, statuslist.Revoked)
		}
	}
}

func allRevoked(entries int) *statuslist.List {
	statuses := statuslist.New(entries)
	for i := range statuses.Len() {
		statuses.Set(i, statuslist.Revoked)
	}
	return statuses
}

func (s *list) holds(indices []int) bool {
	return len(indices) > 0 && !slices.ContainsFunc(indices, func(i int) bool { return i < 0 || i >= s.statuses.Len() })
}

// inGrace reports whether a token of the list waits for a grant to come back.
func (s *list) inGrace() bool {
	for _, r := range s.records {
		if r.UngrantedAt != 0 {
			return true
		}
	}
	return false
}
