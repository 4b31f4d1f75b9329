package replay

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/semaphore"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	redisTimeout = 2 * time.Second
	// After many failed dials the library refuses to dial for a second. Calls wait that
	// out, so that none fails once Redis is back.
	patience = 1300 * time.Millisecond
	pause    = 50 * time.Millisecond

	// skew is how many seconds a record outlives its window, for verifiers whose
	// clocks differ.
	skew = 60
	// The prefixes hold the versions of the two layouts.
	keyPrefix        = "sdjwt:replay:v1:"
	clusterKeyPrefix = "sdjwt:replay:cluster:v1:"
)

// spend sets a record. Beside the records of a namespace and audience is a hash from
// each window that was used to the latest iat recorded under it.
//
// The record's value is the caller's mark. So a caller that got no answer can ask again,
// and its own record is no replay.
var spend = redis.NewScript(`
local record, windows = KEYS[1], KEYS[2]
local now, iat, window, skew, longest = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local known, newest = redis.call('HGETALL', windows), true
for i = 1, #known, 2 do
	local kept, latest = tonumber(known[i]), tonumber(known[i + 1])
	if iat <= latest and iat + kept <= now then return 'forgotten' end
	if iat <= latest and kept == window then newest = false end
	if latest + longest + skew < now then redis.call('HDEL', windows, known[i]) end
end
local mark = ARGV[6]
if not redis.call('SET', record, mark, 'NX', 'EX', math.max(iat + window - now, 0) + skew)
	and redis.call('GET', record) ~= mark then return 'used' end
if newest then
	redis.call('HSET', windows, window, iat)
	redis.call('EXPIRE', windows, 2 * longest)
end
return 'spent'
`)

// Redis is a [Store] that verifiers share.
type Redis struct {
	client  redis.UniversalClient
	cluster *redis.ClusterClient // the same, or nil if it is not a cluster's
	now     func() time.Time
	calls   *semaphore.Weighted
}

// NewRedis returns a store, and does not connect yet.
func NewRedis(options RedisOptions, now func() time.Time) (*Redis, error) {
	client, err := options.newClient()
	if err != nil {
		return nil, err
	}
	cluster, _ := client.(*redis.ClusterClient)
	return &Redis{client, cluster, now, semaphore.NewWeighted(int64(options.MaxCalls))}, nil
}

// Spend implements [Store].
func (r *Redis) Spend(ctx context.Context, use Use) error {
	if !r.calls.TryAcquire(1) {
		return sdjwt.Unavailable.Errorf("too many requests wait for the replay store")
	}
	defer r.calls.Release(1)
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	// A mark is no secret: it only has to differ from that of another call with this use.
	keys, mark, giveUp := r.keys(use), rand.Int64(), time.Now().Add(patience)
	for {
		outcome, err := spend.Run(ctx, r.client, keys, r.now().Unix(), use.IssuedAt.Unix(), use.seconds(), skew, longest, mark).Text()
		switch {
		case err == nil && outcome == "spent":
			return nil
		case err == nil && outcome == "forgotten":
			return errForgotten
		case err == nil:
			return errUsed
		}
		cause, passing := trouble(err)
		if passing && r.cluster != nil { // a master that has gone silent sends no redirection
			r.cluster.ReloadState(ctx)
		}
		if !passing || time.Now().After(giveUp) || !r.readyToRetry(ctx, err) {
			return sdjwt.Unavailable.Errorf("the replay store %s", cause)
		}
	}
}

// keys returns those of a use's record and of its windows. In a cluster the two must
// share a slot, so there the records are split into 256 groups, each with windows of
// its own. That spreads even a single audience over all masters.
func (r *Redis) keys(use Use) []string {
	id := use.id()
	scope := fmt.Sprintf("%s%s:%x", keyPrefix, use.Namespace, digest(use.Audience))
	if r.cluster != nil {
		scope = fmt.Sprintf("%s{%s:%x:%02x}", clusterKeyPrefix, use.Namespace, digest(use.Audience), id[0])
	}
	return []string{fmt.Sprintf("%s:%x", scope, id), scope}
}

// readyToRetry makes no pause while the pool may hold more connections from before a
// restart. Over TLS such a one is found to be dead only by using it.
func (r *Redis) readyToRetry(ctx context.Context, err error) bool {
	closed := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
	if closed && r.client.PoolStats().IdleConns > 0 {
		return ctx.Err() == nil
	}
	select {
	case <-time.After(pause):
		return true
	case <-ctx.Done():
		return false
	}
}

// trouble says what went wrong, and whether that may pass by itself in a moment. It
// keeps the store's address from clients.
func trouble(err error) (cause string, passing bool) {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, answered := errors.AsType[redis.Error](err)
	switch {
	case untrusted:
		return "has a certificate that is not trusted", false
	case redis.IsAuthError(err):
		return "refuses the verifier's password", false
	case errors.Is(err, redis.Nil):
		return "has Sentinels that know no master of that name", false
	case redis.HasErrorPrefix(err, "CROSSSLOT") || redis.HasErrorPrefix(err, "MOVED"):
		return "is a Redis Cluster; name it with redis+cluster://", false
	case redis.IsLoadingError(err) || redis.IsReadOnlyError(err) || redis.IsMasterDownError(err) || redis.IsClusterDownError(err) || redis.IsTryAgainError(err):
		return "is starting, read-only or between two masters", true
	case answered:
		return "refuses the write; it may be full, closed to scripts, or not of the kind that its URL says", false
	}
	return "does not answer", true
}

// Close releases the connections.
func (r *Redis) Close() error { return r.client.Close() }
