package keystore

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Defaults of [Options]. With them, a change in a store shows within a minute.
const (
	DefaultInterval = 20 * time.Second
	DefaultTimeout  = 5 * time.Second
)

// Options configure a [Watcher]. A zero duration stands for its default.
type Options struct {
	Stores Stores
	// Interval is the time between two looks at a key, and Timeout the deadline of a call.
	Interval, Timeout time.Duration
	// Changed is called when an answer for this IssuerKey has changed.
	Changed func(owner types.NamespacedName)
}

// A Query asks for the remote key of an IssuerKey. The key's name is never part of it.
type Query struct {
	Owner     types.NamespacedName
	Store     string
	Algorithm sdjwt.Algorithm // the key's usual one if empty
	// Version is empty to ask for the newest. Any other must have this Thumbprint.
	Version, Thumbprint string
	// After names an event, such as a request. Its first answer is read after the query is
	// first asked, so a new value keeps out what was known before that event.
	After string
}

// An Answer is a key that has just signed, or why there is none.
type Answer struct {
	Key *sdjwt.PrivateKey
	// Version is the key's. With an error it is the one that has failed to sign, or empty.
	Version string
	// Numbered is that of [Version].
	Numbered bool
	// Proof is the key's own word that it is the owner's. See [Proves].
	Proof []byte
	Err   error
}

// Errors of an [Answer], besides those of a store.
var (
	ErrPending = errors.New("the key store has yet to answer")
	ErrNoStore = errors.New("no key store of that name lists this namespace")
)

// statement has a space, which no JWS has in its signing input, so no token's signature
// can pass for a proof.
func statement(name string) []byte { return []byte("sdjwt.dev remote key of " + name) }

// Proves reports whether key once stood under this name in a store. The name has the store's
// prefix, so another cluster's proof does not pass. Check this before asking for a version that
// a tenant could have written: once an alias has moved on, nothing in AWS says whose the old
// key was.
func Proves(proof []byte, key sdjwt.PublicKey, name string) bool {
	return jose.Verify(string(key.Algorithm), key.Key, statement(name), proof) == nil
}

// A Watcher follows remote keys in the background, so that no reconciler has to wait for
// a store in order to learn of it. It is a Prometheus collector too.
type Watcher struct {
	Options
	life    context.Context
	end     context.CancelFunc
	metrics metrics

	watching sync.Mutex
	watches  map[types.NamespacedName][]*watch
}

// NewWatcher returns a watcher that works until the context of [Watcher.Start] ends.
func NewWatcher(o Options) *Watcher {
	o.Interval, o.Timeout = cmp.Or(o.Interval, DefaultInterval), cmp.Or(o.Timeout, DefaultTimeout)
	w := &Watcher{Options: o, metrics: newMetrics(), watches: map[types.NamespacedName][]*watch{}}
	w.life, w.end = context.WithCancel(context.Background())
	return w
}

// Start waits for ctx, and then ends all watches and calls.
func (w *Watcher) Start(ctx context.Context) error {
	<-ctx.Done()
	w.end()
	return nil
}

// Ask returns the latest answer without waiting, and follows the query from then on.
func (w *Watcher) Ask(q Query) Answer {
	store := w.Stores.For(q.Store, q.Owner.Namespace)
	if store == nil {
		return Answer{Err: ErrNoStore}
	}
	w.watching.Lock()
	defer w.watching.Unlock()
	for _, known := range w.watches[q.Owner] {
		if known.query == q {
			return known.last()
		}
	}
	ctx, stop := context.WithCancel(w.life)
	pending := Answer{Err: ErrPending}
	added := &watch{Watcher: w, query: q, store: store, name: store.KeyName(q.Owner), stop: stop, failed: make(chan struct{}, 1), answer: pending}
	w.watches[q.Owner] = append(w.watches[q.Owner], added)
	go added.run(ctx)
	return pending
}

// Keep stops following an owner's queries, except these.
func (w *Watcher) Keep(owner types.NamespacedName, queries ...Query) {
	w.watching.Lock()
	defer w.watching.Unlock()
	var kept []*watch
	for _, known := range w.watches[owner] {
		if slices.Contains(queries, known.query) {
			kept = append(kept, known)
		} else {
			known.stop()
		}
	}
	w.watches[owner] = kept
	if kept == nil {
		delete(w.watches, owner)
	}
}
