// Package ledger keeps the status lists, and the record of which SDCredential has
// which entry.
//
// The record comes first: entries are reserved, the list is stored, and only then is
// a token signed. So the stored lists alone say whose every token is, whatever
// crashes. Only the process that created a list hands out its indices, so none is used
// twice, even after a restore.
//
// Changes are made in memory. [Ledger.Maintain] is the one writer of a list, and
// stores all that has gathered in one write.
package ledger

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Options connect a ledger to its surroundings.
type Options struct {
	Client    client.Client // reads from a cache
	Live      client.Reader
	PublicURL string
	Now       func() time.Time
	// ServerNow is the API server's clock. If nil, that is read from the stamps on writes.
	ServerNow func() time.Time

	// ListCapacity is the most tokens in a list, which has twice as many entries.
	ListCapacity int
	// NamespaceCap is the most unexpired tokens of a namespace.
	NamespaceCap int

	// Key returns what is known of an IssuerKey. Like AllSeen, it must not wait.
	Key func(types.NamespacedName) Key
	// AllSeen reports whether this process could read any receipt of an IssuerKey: it knows
	// the public keys, and can read every namespace that the grants name.
	AllSeen func(types.NamespacedName) bool
	// ListChanged asks for [Ledger.Maintain]. OwnerChanged asks for a new look at an
	// owner's tokens, and OwnerServed does so for one that waits for a write. None
	// may block, or call the ledger.
	ListChanged, OwnerChanged, OwnerServed func(types.NamespacedName)
}

// A Management is this process's relation to an IssuerKey.
type Management int

// The kinds of management.
const (
	// Pending: the key exists, and has yet to be read. Its lists wait.
	Pending Management = iota
	// Foreign: another install manages the key and its lists.
	Foreign
	// Absent: there is no such key. Its lists take revocations, unsigned.
	Absent
	// Managed: the key is this install's.
	Managed
)

// A Key is what a list needs of its IssuerKey.
type Key struct {
	Management Management
	UID        types.UID
	Signer     *sdjwt.PrivateKey // nil if it cannot sign
	// Longest is how long one of its tokens can still be valid.
	Longest time.Duration
}

func (k Key) ours() bool { return k.Management == Managed || k.Management == Absent }

// An Owner is an SDCredential.
type Owner struct {
	types.NamespacedName
	UID types.UID
}

// A Ledger is safe for concurrent use, but calls of [Ledger.Maintain] for one list
// must not overlap.
type Ledger struct {
	Options

	loading sync.Once
	loaded  atomic.Bool

	mu      sync.Mutex
	lists   map[types.NamespacedName]*list
	open    map[types.NamespacedName]*list // by IssuerKey
	byOwner map[types.NamespacedName][]*record
	counts  map[string]int // tokens on record, by namespace
	server  serverClock
}

// New returns a ledger that is yet to be loaded.
func New(o Options) *Ledger {
	return &Ledger{
		Options: o, counts: map[string]int{}, byOwner: map[types.NamespacedName][]*record{},
		lists: map[types.NamespacedName]*list{}, open: map[types.NamespacedName]*list{},
	}
}

func (l *Ledger) add(in *list, owner Owner, entry Entry) *record {
	entry.List = in.name.Name
	r := &record{Entry: entry, owner: owner, list: in}
	in.records[entry.Indices[0]] = r
	in.lastExpiry = max(in.lastExpiry, entry.ExpiresAt)
	l.byOwner[owner.NamespacedName] = append(l.byOwner[owner.NamespacedName], r)
	l.counts[owner.Namespace] += len(entry.Indices)
	return r
}

func (l *Ledger) remove(r *record) {
	name := r.owner.NamespacedName
	delete(r.list.records, r.Indices[0])
	l.byOwner[name] = slices.DeleteFunc(l.byOwner[name], func(other *record) bool { return other == r })
	if len(l.byOwner[name]) == 0 {
		delete(l.byOwner, name)
	}
	l.counts[name.Namespace] -= len(r.Indices)
	if l.counts[name.Namespace] == 0 {
		delete(l.counts, name.Namespace)
	}
}

// forget drops a list from memory.
func (l *Ledger) forget(s *list) {
	l.stopFilling(s)
	l.wakeOwners(s)
	for _, r := range s.records {
		l.remove(r)
	}
	delete(l.lists, s.name)
}

// stopFilling ends the handing out of a list's indices.
func (l *Ledger) stopFilling(s *list) {
	if l.open[s.key] == s {
		delete(l.open, s.key)
	}
	s.free = nil
}

func (l *Ledger) close(s *list) {
	l.stopFilling(s)
	if !s.closed {
		s.closed = true
		s.changes++
	}
}

// Wake reports a change of every list of an IssuerKey, and of their owners.
func (l *Ledger) Wake(key types.NamespacedName) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, list := range l.lists {
		if list.key == key {
			l.ListChanged(list.name)
			l.wakeOwners(list)
		}
	}
}

func (l *Ledger) wakeOwners(of *list) {
	for _, r := range of.records {
		l.OwnerChanged(r.owner.NamespacedName)
	}
}
