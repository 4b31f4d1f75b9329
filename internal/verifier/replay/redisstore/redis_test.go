package redisstore

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func newUse(clock *testissuer.Clock, nonce string) replay.Use {
	return replay.Use{Namespace: "shop", Audience: "a", Holder: "h", Nonce: nonce, IssuedAt: clock.Now(), Window: 90 * time.Second}
}

func expect(t *testing.T, store replay.Store, use replay.Use, want error) {
	t.Helper()
	if err := store.Spend(t.Context(), use); !errors.Is(err, want) {
		t.Fatalf("%+v: got %v, want %v", use, err, want)
	}
}

func connect(t *testing.T, url, password string, authority *testserver.Authority, clock *testissuer.Clock) *Store {
	store, err := New(Options{URL: url, Password: password, Roots: authority.Pool(), MaxCalls: 1000}, clock.Now)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = store.Close() })
	return store
}

func startRedis(t *testing.T, clock *testissuer.Clock) *Store {
	address, authority := testserver.FreeAddress(t), testserver.NewAuthority(t, nil)
	testserver.Redis(t, address, authority)
	return connect(t, "rediss://"+address, testserver.RedisPassword, authority, clock)
}

func onBothStores(t *testing.T, test func(*testing.T, replay.Store, *testissuer.Clock)) {
	t.Run("memory", func(t *testing.T) {
		clock := testissuer.NewClock()
		test(t, replay.NewMemory(1000, clock.Now), clock)
	})
	t.Run("redis", func(t *testing.T) {
		clock := testissuer.NewClock()
		test(t, startRedis(t, clock), clock)
	})
}

func TestANonceIsGoodOnceForItsHolderAudienceAndNamespace(t *testing.T) {
	onBothStores(t, func(t *testing.T, store replay.Store, clock *testissuer.Clock) {
		for _, change := range []func(*replay.Use){
			func(*replay.Use) {},
			func(u *replay.Use) { u.Namespace = "other" },
			func(u *replay.Use) { u.Audience = "other" },
			func(u *replay.Use) { u.Holder = "other" },
			func(u *replay.Use) { u.Nonce = "other" },
			func(u *replay.Use) { u.Holder, u.Nonce = "hn", "" },
		} {
			use := newUse(clock, "n")
			change(&use)
			expect(t, store, use, nil)
			expect(t, store, use, replay.ErrUsed)
			use.IssuedAt = use.IssuedAt.Add(time.Second)
			expect(t, store, use, replay.ErrUsed)
		}
	})
}

func TestOnlyTheCallThatUsedANonceMayAskAgain(t *testing.T) {
	onBothStores(t, func(t *testing.T, store replay.Store, clock *testissuer.Clock) {
		use := newUse(clock, "n")
		for _, step := range []struct {
			call string
			want error
		}{{"a", nil}, {"b", replay.ErrUsed}, {"", replay.ErrUsed}, {"a", nil}} {
			use.Call = step.call
			expect(t, store, use, step.want)
		}
	})
}

// expectLoss loses some records, and wants none of their bindings to pass again.
func expectLoss(t *testing.T, store, idle *Store, clock *testissuer.Clock, lose func()) {
	uses := spendMany(t, store, clock, 40)
	lose()
	for _, use := range uses { // within the same second
		expect(t, store, use, sdjwt.Replayed)
	}
	clock.Advance(time.Second)
	uses = spendMany(t, store, clock, 40)
	clock.Advance(time.Second)
	lose()
	for _, use := range uses { // at a verifier that has never seen the store
		expect(t, idle, use, sdjwt.Replayed)
	}
	spendMany(t, store, clock, 40)
}

func TestAnEmptiedRedisRevivesNoBinding(t *testing.T) {
	clock, address, authority := testissuer.NewClock(), testserver.FreeAddress(t), testserver.NewAuthority(t, nil)
	server := testserver.Redis(t, address, authority)
	open := func() *Store { return connect(t, "rediss://"+address, testserver.RedisPassword, authority, clock) }
	store := open()
	expectLoss(t, store, open(), clock, func() { must(t, store.client.FlushAll(t.Context()).Err()) })
	expectLoss(t, store, open(), clock, func() { must(t, server.Stop()); server = testserver.Redis(t, address, authority) })
}

func TestAStoreThatRunsTakesAFirstCallFromBeforeThisSecond(t *testing.T) {
	clock := testissuer.NewClock()
	store, use := startRedis(t, clock), newUse(clock, "n")
	must(t, store.noteBeginnings(t.Context()))
	clock.Advance(time.Minute)
	expect(t, store, use, nil)
}

func TestOneOfManyConcurrentUsesPasses(t *testing.T) {
	onBothStores(t, func(t *testing.T, store replay.Store, clock *testissuer.Clock) {
		var passed atomic.Int32
		var users sync.WaitGroup
		for range 20 {
			users.Go(func() {
				if store.Spend(t.Context(), newUse(clock, "n")) == nil {
					passed.Add(1)
				}
			})
		}
		users.Wait()
		if passed.Load() != 1 {
			t.Fatalf("%d passed", passed.Load())
		}
	})
}

func TestARecordLastsToTheEndOfItsWindow(t *testing.T) {
	onBothStores(t, func(t *testing.T, store replay.Store, clock *testissuer.Clock) {
		use := newUse(clock, "n")
		use.IssuedAt = use.IssuedAt.Add(30*time.Second + 900*time.Millisecond)
		expect(t, store, use, nil)
		clock.Advance(use.IssuedAt.Add(use.Window).Sub(clock.Now()))
		expect(t, store, use, replay.ErrUsed)
	})
}

func TestALongerWindowDoesNotReviveABinding(t *testing.T) {
	onBothStores(t, func(t *testing.T, store replay.Store, clock *testissuer.Clock) {
		use := newUse(clock, "n")
		expect(t, store, use, nil)
		clock.Advance(10 * time.Minute)
		use.Window = time.Hour
		if err := store.Spend(t.Context(), use); !errors.Is(err, sdjwt.Replayed) { // Redis, on its own clock, still has the record
			t.Fatal(err)
		}
		use.Nonce = "its record has expired"
		expect(t, store, use, replay.ErrForgotten)

		later, elsewhere := use, use
		later.Nonce, later.IssuedAt = "later", use.IssuedAt.Add(time.Second)
		elsewhere.Audience = "other"
		expect(t, store, later, nil)
		expect(t, store, elsewhere, nil)
	})
}

func TestRedisKeysExpireAfterTheWindow(t *testing.T) {
	clock := testissuer.NewClock()
	store, use := startRedis(t, clock), newUse(clock, "secret nonce")
	use.Window = time.Hour
	expect(t, store, use, nil)
	keys := store.client.Keys(t.Context(), keyPrefix+"*").Val()
	for _, key := range keys {
		if ttl := store.client.TTL(t.Context(), key).Val(); ttl <= use.Window || strings.Contains(key, "secret") {
			t.Errorf("%s lasts %s", key, ttl)
		}
	}
	if len(keys) != 2 {
		t.Errorf("keys: %q", keys)
	}
}

func TestRedisTroubleIsUnavailable(t *testing.T) {
	clock, address, authority := testissuer.NewClock(), testserver.FreeAddress(t), testserver.NewAuthority(t, nil)
	server := testserver.Redis(t, address, authority)
	expectTrouble(t, connect(t, "rediss://"+address, "wrong", authority, clock), "password")
	expectTrouble(t, connect(t, "rediss://"+address, testserver.RedisPassword, testserver.NewAuthority(t, nil), clock), "certificate")
	store := connect(t, "rediss://"+address, testserver.RedisPassword, authority, clock)
	store.client.ConfigSet(t.Context(), "maxmemory", "1")
	expectTrouble(t, store, "full")
	_ = server.Stop()
	expectTrouble(t, store, "does not answer")
}
