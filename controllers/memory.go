package controllers

import (
	"maps"
	"slices"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/resourceversion"
	"k8s.io/apimachinery/pkg/util/sets"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuerkey"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

// A memory holds one record for each object of a kind. No function that is passed to it may wait,
// or call the ledger.
type memory[T any] struct {
	mu      sync.Mutex
	records map[types.NamespacedName]*T
}

// get returns a copy, which is zero if there is no record.
func (m *memory[T]) get(name types.NamespacedName) (record T) {
	m.ifPresent(name, func(r *T) { record = *r })
	return record
}

func (m *memory[T]) ifPresent(name types.NamespacedName, change func(*T)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if record := m.records[name]; record != nil {
		change(record)
	}
}

// update makes a record if there is none, so a reconcile that may drop it must follow.
func (m *memory[T]) update(name types.NamespacedName, change func(*T)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.records == nil {
		m.records = map[types.NamespacedName]*T{}
	}
	if m.records[name] == nil {
		m.records[name] = new(T)
	}
	change(m.records[name])
}

func (m *memory[T]) drop(name types.NamespacedName) (last T) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if record := m.records[name]; record != nil {
		last = *record
	}
	delete(m.records, name)
	return last
}

// all yields a copy of each record, and holds no lock meanwhile.
func (m *memory[T]) all(yield func(types.NamespacedName, T) bool) {
	m.mu.Lock()
	names := slices.Collect(maps.Keys(m.records))
	m.mu.Unlock()
	for _, name := range names {
		if !yield(name, m.get(name)) {
			return
		}
	}
}

// A keyRecord is all that this process remembers of an IssuerKey.
type keyRecord struct {
	state *issuerkey.State // nil until it is reconciled, and while it is managed elsewhere
	// elsewhere says that another install manages it.
	elsewhere bool
	// expiries say when the last token of a key expires, by the key's id.
	expiries map[string]time.Time

	// The credentials in waiting ask the ring to record the duration longest. failure is why it has
	// not recorded the duration failedFor.
	waiting            sets.Set[types.NamespacedName]
	longest, failedFor time.Duration
	failure            error
}

// A credentialRecord is all that this process remembers of an SDCredential.
type credentialRecord struct {
	// What was written is kept until the cache has it too, or a lagging cache would have a
	// credential signed twice. secretInDoubt says that a write may or may not have landed.
	credential    *v1alpha1.SDCredential
	secret        *corev1.Secret
	secretInDoubt bool
	// The cache may hear of a write before its answer is in, so these are the versions that it has.
	cachedVersion, cachedSecretVersion string

	issuer.Pace
	turnGivenAt time.Time
	// toldUnwatched is the generation whose status was told that its key is not watched.
	toldUnwatched int64
	expiresAt     *metav1.Time // for the metrics, while it is active

	// For pods: what they may fetch, where its entries come from, and why the last fetch has failed.
	offer   *offer
	entries *ledger.Dispenser
	failure *fetchFailure
	changed chan struct{} // closed when a request that waits should try again
}

// wakeRequests has the pods' requests that wait try again.
func (c *credentialRecord) wakeRequests() {
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

func newer(a, b client.Object) bool {
	order, err := resourceversion.CompareResourceVersion(a.GetResourceVersion(), b.GetResourceVersion())
	return err == nil && order > 0
}
