// Package redisstore is the replay store that verifiers share.
package redisstore

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"sync"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/share"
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
// each window that was used to the latest iat recorded under it. Where that hash is missing,
// the records may have been lost. The caller then asks again with the master's beginning,
// which is kept as a window of no length.
//
// The record's value is the caller's mark. So a caller that got no answer can ask again,
// and its own record is no replay.
var spend = redis.NewScript(`
local record, windows = KEYS[1], KEYS[2]
local now, iat, window, skew, longest = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local mark = ARGV[6]
local first = redis.call('GET', record)
if first then return first == mark and 'spent' or 'used' end
local known, newest = redis.call('HGETALL', windows), true
if #known == 0 then
	if not ARGV[7] then return 'empty' end
	known = {0, ARGV[7]}
	redis.call('HSET', windows, 0, ARGV[7])
	redis.call('EXPIRE', windows, 2 * longest)
end
for i = 1, #known, 2 do
	local kept, latest = tonumber(known[i]), tonumber(known[i + 1])
	if iat <= latest and iat + kept <= now then return 'forgotten' end
	if iat <= latest and kept == window then newest = false end
	if latest + longest + skew < now then redis.call('HDEL', windows, known[i]) end
end
redis.call('SET', record, mark, 'EX', math.max(iat + window - now, 0) + skew)
if newest then
	redis.call('HSET', windows, window, iat)
	redis.call('EXPIRE', windows, 2 * longest)
end
return 'spent'
`)

// A Store is a [replay.Store] in Redis.
type Store struct {
	client  redis.UniversalClient
	cluster *redis.ClusterClient // the same, or nil if it is not a cluster's
	now     func() time.Time
	calls   *share.Pool
	begun   sync.Map // the keys under beganPrefix that were seen
}

// New returns a store, and does not connect yet.
func New(options Options, now func() time.Time) (*Store, error) {
	client, err := options.newClient()
	if err != nil {
		return nil, err
	}
	cluster, _ := client.(*redis.ClusterClient)
	return &Store{client: client, cluster: cluster, now: now, calls: share.NewPlaces(options.MaxCalls)}, nil
}

// Spend implements [replay.Store].
func (s *Store) Spend(ctx context.Context, use replay.Use) error {
	if !s.calls.Take(use.Namespace, 1) {
		return sdjwt.Unavailable.Errorf("too many requests wait for the replay store")
	}
	defer s.calls.Release(use.Namespace, 1)
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	mark, giveUp := use.Mark(), time.Now().Add(patience)
	for {
		outcome, err := s.try(ctx, use, mark)
		switch {
		case err == nil && outcome == "spent":
			return nil
		case err == nil && outcome == "forgotten":
			return replay.ErrForgotten
		case err == nil:
			return replay.ErrUsed
		}
		cause, passing := trouble(err)
		if passing && s.cluster != nil { // a master that has gone silent sends no redirection
			s.cluster.ReloadState(ctx)
		}
		if !passing || time.Now().After(giveUp) || !s.readyToRetry(ctx, err) {
			return sdjwt.Unavailable.Errorf("the replay store %s", cause)
		}
	}
}

func (s *Store) try(ctx context.Context, use replay.Use, mark uint64) (outcome string, err error) {
	keys, args := s.keys(use), []any{s.now().Unix(), use.IssuedAt.Unix(), use.Seconds(), skew, replay.MaxSeconds, mark}
	if outcome, err = spend.Run(ctx, s.client, keys, args...).Text(); outcome != "empty" {
		return outcome, err
	}
	forgotten, err := s.forgottenBefore(ctx, keys[0])
	if err != nil {
		return "", err
	}
	return spend.Run(ctx, s.client, keys, append(args, forgotten)...).Text()
}

// keys returns those of a use's record and of its windows. In a cluster the two must
// share a slot, so there the records are split into 256 groups, each with windows of
// its own. That spreads even a single audience over all masters.
func (s *Store) keys(use replay.Use) []string {
	id := use.ID()
	scope := fmt.Sprintf("%s%s:%x", keyPrefix, use.Namespace, replay.Digest(use.Audience))
	if s.cluster != nil {
		scope = fmt.Sprintf("%s{%s:%x:%02x}", clusterKeyPrefix, use.Namespace, replay.Digest(use.Audience), id[0])
	}
	return []string{fmt.Sprintf("%s:%x", scope, id), scope}
}

// readyToRetry makes no pause while the pool may hold more connections from before a
// restart. Over TLS such a one is found to be dead only by using it.
func (s *Store) readyToRetry(ctx context.Context, err error) bool {
	closed := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
	if closed && s.client.PoolStats().IdleConns > 0 {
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
func (s *Store) Close() error { return s.client.Close() }
