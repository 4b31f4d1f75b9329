package trust

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
)

// What the fetched lists of one namespace may take.
const (
	maxLists     = 1024
	maxListBytes = 64 << 20
)

// A Remote is one namespace's way to outside issuers. Namespaces share no cache and
// no quota, so one cannot spoil or crowd out what another has fetched.
type Remote struct {
	client *fetch.Client
	quota  *fetch.Quota
	now    func() time.Time

	mu    sync.Mutex
	lists *simplelru.LRU[listName, *listSlot]
	bytes int
}

// Each policy entry has its own copy of a list, checked with its own keys.
type listName struct {
	issuer *Outside
	uri    string
}

type listSlot struct {
	fetch.Cached[*fetchedList]
	bytes int
}

// NewRemote returns a remote that has fetched nothing.
func NewRemote(client *fetch.Client, now func() time.Time) *Remote {
	r := &Remote{client: client, quota: fetch.NewQuota(now), now: now}
	r.lists, _ = simplelru.NewLRU(maxLists, func(_ listName, slot *listSlot) { r.bytes -= slot.bytes }) // the size is valid
	return r
}

// readJSON hands a document to read, and returns how long it may be kept. A document
// that is gone, or that is JSON and yet of no use, is the issuer's own word that it
// has no keys. An error page is not.
func (r *Remote) readJSON(ctx context.Context, address string, read func([]byte) error) (time.Duration, error) {
	answer, err := r.client.Get(ctx, address, "application/json, */*;q=0.1", maxDocumentSize)
	if err == nil {
		err = read(answer.Body)
	}
	if errors.Is(err, fetch.ErrNotFound) || errors.Is(err, fetch.ErrGone) || err != nil && json.Valid(answer.Body) {
		return 0, fetch.Withdrawn{Err: err}
	}
	return answer.Life, err
}

func (r *Remote) slot(name listName) *listSlot {
	r.mu.Lock()
	defer r.mu.Unlock()
	slot, ok := r.lists.Get(name)
	if !ok {
		slot = &listSlot{}
		r.lists.Add(name, slot)
	}
	return slot
}

// weigh notes the size of a list, and drops those least used to make room for it.
func (r *Remote) weigh(name listName, slot *listSlot, bytes int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if current, _ := r.lists.Get(name); current != slot {
		return
	}
	r.bytes += bytes - slot.bytes
	slot.bytes = bytes
	for r.bytes > maxListBytes {
		r.lists.RemoveOldest()
	}
}
