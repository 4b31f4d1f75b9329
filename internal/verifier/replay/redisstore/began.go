package redisstore

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

// beganPrefix starts the key in which a master keeps the latest iat whose record it may
// lack. The key goes whenever the records do, as in a flush or a restart with no disk.
const beganPrefix = "sdjwt:replay:began:v1:"

var getOrSet = redis.NewScript(`
local value = redis.call('GET', KEYS[1])
if not value then redis.call('SET', KEYS[1], ARGV[1]) end
return value or ARGV[1]
`)

// Run has each master note when it began, until ctx ends. Otherwise a master would begin
// with its first call, and refuse that one for being older.
//
// It fails at once if the URL names a cluster as one server, since no call could pass.
func (s *Store) Run(ctx context.Context) error {
	if err := s.checkKind(ctx); err != nil {
		return err
	}
	for ticks := time.Tick(time.Second); ; {
		_ = s.noteBeginnings(ctx) // calls report a store that is in trouble
		select {
		case <-ticks:
		case <-ctx.Done():
			return nil
		}
	}
}

// checkKind takes no other error for one: a Redis may start after the verifier.
func (s *Store) checkKind(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	inTwoSlots := []string{beganPrefix + "0", beganPrefix + "1"}
	if s.cluster == nil && redis.HasErrorPrefix(s.client.Eval(ctx, "return 1", inTwoSlots).Err(), "CROSSSLOT") {
		return errors.New("--replay-store is a Redis Cluster; start it, or the chart's verifier.replayStore.redisURL, with redis+cluster:// or rediss+cluster://")
	}
	return nil
}

func (s *Store) noteBeginnings(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	note := func(ctx context.Context, master *redis.Client) error {
		_, err := s.beganAt(ctx, master)
		return err
	}
	if s.cluster == nil {
		return note(ctx, nil)
	}
	return s.cluster.ForEachMaster(ctx, note)
}

// forgottenBefore returns the latest iat whose record the master of a key may lack.
func (s *Store) forgottenBefore(ctx context.Context, key string) (_ int64, err error) {
	var master *redis.Client
	if s.cluster != nil {
		if master, err = s.cluster.MasterForKey(ctx, key); err != nil {
			return 0, err
		}
	}
	return s.beganAt(ctx, master)
}

// beganAt takes a nil master outside a cluster.
func (s *Store) beganAt(ctx context.Context, master *redis.Client) (int64, error) {
	key, err := s.beganKey(ctx, master)
	if err != nil {
		return 0, err
	}
	// A master that was known to have begun may have lost records of this very second.
	latest := s.now().Unix()
	if _, known := s.begun.Load(key); !known {
		latest--
	}
	latest, err = getOrSet.Run(ctx, s.client, []string{key}, latest).Int64()
	if err == nil {
		s.begun.Store(key, true)
	}
	return latest, err
}

// beganKey returns the first of a series of keys that belongs to the master.
func (s *Store) beganKey(ctx context.Context, master *redis.Client) (string, error) {
	if master == nil {
		return beganPrefix + "0", nil
	}
	const enoughForEverySlot = 1 << 18
	for i := range enoughForEverySlot {
		key := beganPrefix + strconv.Itoa(i)
		if owner, err := s.cluster.MasterForKey(ctx, key); err != nil || owner.Options().Addr == master.Options().Addr {
			return key, err
		}
	}
	return "", fmt.Errorf("the master %s has lost its slots", master.Options().Addr)
}
