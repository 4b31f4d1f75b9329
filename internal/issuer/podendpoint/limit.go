package podendpoint

import (
	"crypto/sha256"
	"maps"
	"sync"
	"time"

	"golang.org/x/time/rate"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
)

// A pod may fetch fetchBurst times at once, and then once in each fetchInterval.
const (
	fetchBurst    = 30
	fetchInterval = 2 * time.Second
)

// Within a credential's duration a pod earns one in capShare of its namespace's cap, and it
// can save up as much again. However low the cap, that is minBatches, which renewals need.
const (
	capShare   = 20
	minBatches = 4
)

// limits keep one pod from taking what all need.
type limits struct {
	logins   buckets[[sha256.Size]byte]
	requests buckets[types.UID]
	shares   buckets[[2]types.UID]
}

func newLimits() *limits { return new(limits) }

// login goes by the token, since that spares the API server a review. No one can spend
// another's turns without having its token.
func (l *limits) login(token string, now time.Time) error {
	_, wait := l.logins.take(sha256.Sum256([]byte(token)), 1, fetchBurst, fetchBurst*fetchInterval, now)
	return tooOften(wait)
}

func (l *limits) request(pod types.UID, now time.Time) error {
	_, wait := l.requests.take(pod, 1, fetchBurst, fetchBurst*fetchInterval, now)
	return tooOften(wait)
}

func tooOften(wait time.Duration) error {
	if wait == 0 {
		return nil
	}
	refusal := refuse(vci.SlowDown, "a pod may fetch %d times at once, and then every %s", fetchBurst, fetchInterval)
	refusal.RetryAfter = wait
	return refusal
}

// tokens takes count from a pod's share of the cap. giveBack undoes that.
func (l *limits) tokens(pod types.UID, credential *v1alpha1.SDCredential, count, namespaceCap int, now time.Time) (giveBack func(), _ error) {
	duration, _ := credential.Spec.Duration.Or(0) // with a faulty one nothing is issued
	share := max(namespaceCap/capShare, minBatches*int(credential.Spec.BatchSize))
	taken, wait := l.shares.take([2]types.UID{pod, credential.UID}, count, share, max(duration, time.Second), now)
	if wait > 0 {
		refusal := refuse(vci.SlowDown, "the pod has had its share of the namespace's cap, which is %d tokens in %s", share, duration)
		refusal.RetryAfter = wait
		return nil, refusal
	}
	return func() { taken.CancelAt(now) }, nil
}

// buckets are token buckets, of which the full ones are forgotten.
type buckets[K comparable] struct {
	mu    sync.Mutex
	byKey lapsing[K, *rate.Limiter]
}

// take draws count from a bucket of this size that fills within period, or else returns how
// long to wait.
func (b *buckets[K]) take(key K, count, size int, period time.Duration, now time.Time) (_ *rate.Reservation, wait time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	limit := rate.Limit(float64(size) / period.Seconds())
	bucket, ok := b.byKey.get(key)
	if !ok {
		bucket = rate.NewLimiter(limit, size)
	}
	bucket.SetLimitAt(now, limit) // the spec may have changed
	bucket.SetBurstAt(now, size)
	taken := bucket.ReserveN(now, count)
	wait = taken.DelayFrom(now)
	if wait > 0 {
		taken.CancelAt(now)
	}
	missing := 1 - bucket.TokensAt(now)/float64(size)
	b.byKey.set(key, bucket, now.Add(time.Duration(missing*float64(period))), now)
	return taken, wait
}

// A lapsing map forgets an entry some time after its expiry, and never before. Its zero
// value is empty.
type lapsing[K comparable, V any] struct {
	entries map[K]lapsingEntry[V]
	sweptAt time.Time
}

type lapsingEntry[V any] struct {
	value  V
	expiry time.Time
}

const sweepInterval = time.Minute

func (m *lapsing[K, V]) get(key K) (V, bool) {
	entry, ok := m.entries[key]
	return entry.value, ok
}

func (m *lapsing[K, V]) set(key K, value V, expiry, now time.Time) {
	if m.entries == nil {
		m.entries = map[K]lapsingEntry[V]{}
	}
	if now.Sub(m.sweptAt).Abs() >= sweepInterval {
		maps.DeleteFunc(m.entries, func(_ K, entry lapsingEntry[V]) bool { return entry.expiry.Before(now) })
		m.sweptAt = now
	}
	m.entries[key] = lapsingEntry[V]{value, expiry}
}
