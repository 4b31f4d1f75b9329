package replay

import (
	"errors"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func newUse(clock *testissuer.Clock, nonce string) Use {
	return Use{Namespace: "shop", Audience: "a", Holder: "h", Nonce: nonce, IssuedAt: clock.Now(), Window: 90 * time.Second}
}

func expect(t *testing.T, store Store, use Use, want error) {
	t.Helper()
	if err := store.Spend(t.Context(), use); !errors.Is(err, want) {
		t.Fatalf("%+v: got %v, want %v", use, err, want)
	}
}

func connect(t *testing.T, url, password string, authority *testserver.Authority, clock *testissuer.Clock) *Redis {
	store, err := NewRedis(RedisOptions{URL: url, Password: password, Roots: authority.Pool(), MaxCalls: 1000}, clock.Now)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = store.Close() })
	return store
}

func startRedis(t *testing.T, clock *testissuer.Clock) *Redis {
	address, authority := testserver.FreeAddress(t), testserver.NewAuthority(t, nil)
	testserver.Redis(t, address, authority)
	return connect(t, "rediss://"+address, testserver.RedisPassword, authority, clock)
}

func onBothStores(t *testing.T, test func(*testing.T, Store, *testissuer.Clock)) {
	t.Run("memory", func(t *testing.T) {
		clock := testissuer.NewClock()
		test(t, NewMemory(1000, clock.Now), clock)
	})
	t.Run("redis", func(t *testing.T) {
		clock := testissuer.NewClock()
		test(t, startRedis(t, clock), clock)
	})
}

func TestANonceIsGoodOnceForItsHolderAudienceAndNamespace(t *testing.T) {
	onBothStores(t, func(t *testing.T, store Store, clock *testissuer.Clock) {
		for _, change := range []func(*Use){
			func(*Use) {},
			func(u *Use) { u.Namespace = "other" },
			func(u *Use) { u.Audience = "other" },
			func(u *Use) { u.Holder = "other" },
			func(u *Use) { u.Nonce = "other" },
			func(u *Use) { u.Holder, u.Nonce = "hn", "" },
		} {
			use := newUse(clock, "n")
			change(&use)
			expect(t, store, use, nil)
			expect(t, store, use, errUsed)
			use.IssuedAt = use.IssuedAt.Add(time.Second)
			expect(t, store, use, errUsed)
		}
	})
}

func TestOneOfManyConcurrentUsesPasses(t *testing.T) {
	onBothStores(t, func(t *testing.T, store Store, clock *testissuer.Clock) {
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
	onBothStores(t, func(t *testing.T, store Store, clock *testissuer.Clock) {
		use := newUse(clock, "n")
		use.IssuedAt = use.IssuedAt.Add(30*time.Second + 900*time.Millisecond)
		expect(t, store, use, nil)
		clock.Advance(use.IssuedAt.Add(use.Window).Sub(clock.Now()))
		expect(t, store, use, errUsed)
	})
}

func TestALongerWindowDoesNotReviveABinding(t *testing.T) {
	onBothStores(t, func(t *testing.T, store Store, clock *testissuer.Clock) {
		use := newUse(clock, "n")
		expect(t, store, use, nil)
		clock.Advance(10 * time.Minute)
		use.Window = time.Hour
		expect(t, store, use, errForgotten)

		later, elsewhere := use, use
		later.Nonce, later.IssuedAt = "later", use.IssuedAt.Add(time.Second)
		elsewhere.Audience = "other"
		expect(t, store, later, nil)
		expect(t, store, elsewhere, nil)
	})
}

func TestMemoryRefusesBindingsFromBeforeItsStart(t *testing.T) {
	clock := testissuer.NewClock()
	early, onTime := newUse(clock, "early"), newUse(clock, "on time")
	early.IssuedAt = early.IssuedAt.Add(-time.Millisecond)
	clock.Advance(700 * time.Millisecond)
	store := NewMemory(10, clock.Now)
	expect(t, store, early, errForgotten)
	expect(t, store, onTime, nil)
}

func TestAFullMemoryRefusesAndLeavesRoomForOthers(t *testing.T) {
	clock := testissuer.NewClock()
	store := NewMemory(100, clock.Now)
	for _, share := range []struct {
		namespace string
		records   int
	}{{"shop", 80}, {"second", 16}, {"third", 4}, {"fourth", 0}} {
		for i := range share.records + 1 {
			use := newUse(clock, strconv.Itoa(i))
			use.Namespace = share.namespace
			if i < share.records {
				expect(t, store, use, nil)
			} else {
				expect(t, store, use, sdjwt.Unavailable)
			}
		}
	}
	expect(t, store, newUse(clock, "0"), errUsed)

	clock.Advance(3 * MaxWindow)
	expect(t, store, newUse(clock, "new"), nil)
	if len(store.seen) != 1 || len(store.expiring) != 1 || len(store.held) != 1 || len(store.scopes) != 1 {
		t.Errorf("old records are left: %+v", store)
	}
}

func TestRedisKeysExpireAfterTheWindow(t *testing.T) {
	clock := testissuer.NewClock()
	store, use := startRedis(t, clock), newUse(clock, "secret nonce")
	use.Window = time.Hour
	expect(t, store, use, nil)
	keys := store.client.Keys(t.Context(), "*").Val()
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
