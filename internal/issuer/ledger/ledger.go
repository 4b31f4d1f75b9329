// Package ledger keeps the status lists, and the record of which SDCredential has
// which entry.
//
// A list is one block of indices, and only the process that created it hands them
// out. So no index is ever used twice, whatever crashes or is restored. Records
// are written with the list's next change; until then a receipt on the Secret
// holds them. A list left open by another process is settled: the entries that
// receipts prove are recorded, and all others are revoked.
package ledger

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Options connect a ledger to its surroundings.
type Options struct {
	Writer     client.Writer
	Reader     client.Reader // without a cache
	Namespaces []string      // all if empty
	PublicURL  string
	Now        func() time.Time

	// ListCapacity is the most tokens in a list, which has twice as many entries.
	ListCapacity int
	// NamespaceCap is the most unexpired tokens of a namespace.
	NamespaceCap int

	// Key returns what is known of an IssuerKey, or nil while its public keys are not.
	Key func(types.NamespacedName) *Key
	// ListChanged asks for [Ledger.Maintain], and OwnerChanged for a new look at an
	// owner's tokens. Neither may block.
	ListChanged  func(types.NamespacedName)
	OwnerChanged func(types.NamespacedName)
}

// A Key is what a list needs of its IssuerKey.
type Key struct {
	UID    types.UID
	Signer *sdjwt.PrivateKey // nil if it is lost
	// Longest is how long one of its tokens can still be valid.
	Longest time.Duration
}

// An Owner is an SDCredential.
type Owner struct {
	types.NamespacedName
	UID types.UID
}

// An Entry is the place of one issuance's tokens in a list.
type Entry struct {
	List      string `json:"list,omitempty"` // in the IssuerKey's namespace
	Indices   []int  `json:"idx"`
	ExpiresAt int64  `json:"exp"`
	// Content is a random name that renewals share while what is signed stays the same.
	Content string `json:"content"`
	grant.Terms
}

type record struct {
	Entry
	owner Owner
	list  *list
	saved bool
}

// maxLeeway is how long past its expiry a policy can accept a token.
const maxLeeway = 5 * time.Minute

func (r *record) stale(now time.Time) bool { return now.Add(-maxLeeway).Unix() >= r.ExpiresAt }

// A Ledger is safe for concurrent use, but one owner's calls must not overlap.
type Ledger struct {
	Options

	// arriving is held while a list that is not in lists is read or created.
	arriving sync.Mutex
	loaded   atomic.Bool

	mu      sync.Mutex
	lists   map[types.NamespacedName]*list
	open    map[types.NamespacedName]*list // by IssuerKey
	byOwner map[types.NamespacedName][]*record
	counts  map[string]int // tokens on record, by namespace
}

// New returns a ledger that is yet to be loaded.
func New(o Options) *Ledger {
	return &Ledger{
		Options: o, counts: map[string]int{}, byOwner: map[types.NamespacedName][]*record{},
		lists: map[types.NamespacedName]*list{}, open: map[types.NamespacedName]*list{},
	}
}

// Load reads all lists, unless that is done. It must pass before any other call.
func (l *Ledger) Load(ctx context.Context) error {
	if l.loaded.Load() {
		return nil
	}
	l.arriving.Lock()
	defer l.arriving.Unlock()
	namespaces := l.Namespaces
	if len(namespaces) == 0 {
		namespaces = []string{""}
	}
	for _, namespace := range namespaces {
		for page, more := new(v1alpha1.StatusListList), !l.loaded.Load(); more; more = page.Continue != "" {
			from := client.Continue(page.Continue)
			page = new(v1alpha1.StatusListList)
			if err := l.Reader.List(ctx, page, client.InNamespace(namespace), client.Limit(50), from); err != nil {
				return err
			}
			for i := range page.Items {
				l.merge(&page.Items[i])
			}
		}
	}
	l.loaded.Store(true)
	return nil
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
	if l.byOwner[name] = slices.DeleteFunc(l.byOwner[name], func(other *record) bool { return other == r }); len(l.byOwner[name]) == 0 {
		delete(l.byOwner, name)
	}
	if l.counts[name.Namespace] -= len(r.Indices); l.counts[name.Namespace] == 0 {
		delete(l.counts, name.Namespace)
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

// Usage describes a list, for metrics.
type Usage struct {
	Name     types.NamespacedName
	SignedAt time.Time
	Used     float64 // the share of its capacity that is on record
}

// Usage describes every list.
func (l *Ledger) Usage() (all []Usage) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, list := range l.lists {
		used := 0
		for _, r := range list.records {
			used += len(r.Indices)
		}
		all = append(all, Usage{list.name, list.signed.at, float64(used) / float64(list.statuses.Len()/2)})
	}
	return all
}

type list struct {
	name     types.NamespacedName
	key      types.NamespacedName
	uri      string
	statuses *statuslist.List
	records  map[int]*record // by first index
	// lastExpiry is when the last token that may have an entry here expires.
	lastExpiry int64

	free   []int // indices yet to hand out; only in a list that this process created
	weight int   // about the bytes of all records made
	closed bool

	keyUID     types.UID
	judged     bool      // it is known whether the list was restored
	graceUntil time.Time // in a restored list, when absent owners count as deleted

	writing        sync.Mutex
	meta           metav1.ObjectMeta // of the stored object
	signed         signature
	changes, saved uint64 // counts of changes made and written
}

func (s *list) set(indices []int, status statuslist.Status) {
	for _, index := range indices {
		if now := s.statuses.Get(index); now != status && now != statuslist.Revoked {
			s.statuses.Set(index, status)
			s.changes++
		}
	}
}

func (s *list) holds(indices []int) bool {
	return len(indices) > 0 && !slices.ContainsFunc(indices, func(i int) bool { return i < 0 || i >= s.statuses.Len() })
}
