package redisstore

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func spendMany(t *testing.T, store replay.Store, clock *testissuer.Clock, n int) (uses []replay.Use) {
	t.Helper()
	for range n {
		use := newUse(clock, rand.Text())
		expect(t, store, use, nil)
		uses = append(uses, use)
	}
	return uses
}

func TestNoCallFailsOnceARestartedRedisIsBack(t *testing.T) {
	for _, callsMeanwhile := range []int{0, 100} {
		clock, address, authority := testissuer.NewClock(), testserver.FreeAddress(t), testserver.NewAuthority(t, nil)
		server := testserver.Redis(t, address, authority)
		store := connect(t, "rediss://"+address+"?pool_size=16", testserver.RedisPassword, authority, clock)
		var held []*redis.Conn
		for range 16 {
			conn := store.client.(*redis.Client).Conn()
			must(t, conn.Ping(t.Context()).Err())
			held = append(held, conn)
		}
		for _, conn := range held {
			must(t, conn.Close())
		}
		if idle := store.client.PoolStats().IdleConns; idle != 16 {
			t.Fatalf("%d connections are idle, want 16", idle)
		}

		must(t, server.Stop())
		var callers sync.WaitGroup
		for range callsMeanwhile {
			callers.Go(func() {
				if err := store.Spend(t.Context(), newUse(clock, "n")); !errors.Is(err, sdjwt.Unavailable) {
					t.Errorf("with Redis down: %v", err)
				}
			})
		}
		callers.Wait()
		testserver.Redis(t, address, authority)
		spendMany(t, store, clock, 25)
	}
}

// lostAnswer lets a script run, and then fails as if the connection had broken.
type lostAnswer struct{ lost *int }

func (lostAnswer) DialHook(next redis.DialHook) redis.DialHook { return next }

func (lostAnswer) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (l lostAnswer) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, command redis.Cmder) error {
		err := next(ctx, command)
		if result, ok := command.(*redis.Cmd); ok && result.Val() == "spent" && *l.lost == 0 {
			*l.lost++
			return io.EOF
		}
		return err
	}
}

func TestASecondTryAfterALostAnswerIsNoReplay(t *testing.T) {
	clock, lost := testissuer.NewClock(), 0
	store, use := startRedis(t, clock), newUse(clock, "n")
	store.client.AddHook(lostAnswer{&lost})
	expect(t, store, use, nil)
	if lost != 1 {
		t.Fatal("no answer was lost")
	}
	lost = 0
	expect(t, store, use, replay.ErrUsed)
}

func TestARecordOfTheFirstReleaseStillCounts(t *testing.T) {
	clock := testissuer.NewClock()
	store, use := startRedis(t, clock), newUse(clock, "n")
	must(t, store.client.Set(t.Context(), fmt.Sprintf("sdjwt:replay:v1:shop:%x:%x", replay.Digest("a"), use.ID()), "", time.Minute).Err())
	expect(t, store, use, replay.ErrUsed)
}

// failOver loses a master by a signal. What its replica had must stay used, and the
// store must find the new master by itself.
func failOver(t *testing.T, store *Store, clock *testissuer.Clock, master, replica *testserver.RedisNode, signal syscall.Signal) {
	before := spendMany(t, store, clock, 60)
	deadline := time.Now().Add(2 * time.Minute)
	for keys := master.Client.DBSize(t.Context()).Val(); replica.Client.DBSize(t.Context()).Val() != keys; time.Sleep(pause) {
		if time.Now().After(deadline) {
			t.Fatal("the replica has not caught up")
		}
	}
	must(t, master.Signal(signal))
	t.Cleanup(func() { _ = master.Kill() }) // a stopped process would not see SIGTERM

	for _, use := range before {
		err := store.Spend(t.Context(), use)
		for errors.Is(err, sdjwt.Unavailable) && time.Now().Before(deadline) {
			err = store.Spend(t.Context(), use)
		}
		if !errors.Is(err, replay.ErrUsed) {
			t.Fatalf("a binding from before the failover got %v", err)
		}
	}
	if role := replica.Client.Info(t.Context(), "replication").Val(); !strings.Contains(role, "role:master") {
		t.Fatalf("the replica did not take over: %s", role)
	}
	for _, use := range spendMany(t, store, clock, 60) {
		expect(t, store, use, replay.ErrUsed)
	}
}

var losses = map[string]syscall.Signal{"the master dies": syscall.SIGKILL, "the master goes silent": syscall.SIGSTOP}

func TestThroughAFailoverOfSentinel(t *testing.T) {
	t.Parallel()
	for name, signal := range losses {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			clock, authority := testissuer.NewClock(), testserver.NewAuthority(t, nil)
			url, master, replica := testserver.RedisSentinel(t, authority)
			expectTrouble(t, connect(t, url+"x", testserver.RedisPassword, authority, clock), "no master of that name")
			expectTrouble(t, connect(t, url, "wrong", authority, clock), "password")
			url = strings.Replace(url, "://", "://"+testserver.FreeAddress(t)+",", 1) // one Sentinel is down
			failOver(t, connect(t, url, testserver.RedisPassword, authority, clock), clock, master, replica, signal)
		})
	}
}

func TestThroughAFailoverOfACluster(t *testing.T) {
	t.Parallel()
	for name, signal := range losses {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			clock, authority := testissuer.NewClock(), testserver.NewAuthority(t, nil)
			url, masters, replica := testserver.RedisCluster(t, authority)
			expectTrouble(t, connect(t, "rediss://"+masters[0].Address, testserver.RedisPassword, authority, clock), "redis+cluster://")
			store := connect(t, url, testserver.RedisPassword, authority, clock)
			must(t, store.noteBeginnings(t.Context()))
			idle := connect(t, url, testserver.RedisPassword, authority, clock)
			expectLoss(t, store, idle, clock, func() { must(t, masters[1].Client.FlushAll(t.Context()).Err()) })
			failOver(t, store, clock, masters[0], replica, signal)
			for _, master := range append(masters[1:], replica) {
				if master.Client.DBSize(t.Context()).Val() == 0 {
					t.Errorf("%s holds none of the audience's records", master.Address)
				}
			}

			use := spendMany(t, store, clock, 1)[0]
			clock.Advance(10 * time.Minute)
			use.Window = time.Hour
			expect(t, store, use, sdjwt.Replayed)
		})
	}
}

func expectTrouble(t *testing.T, store replay.Store, cause string) {
	t.Helper()
	if err := store.Spend(t.Context(), newUse(testissuer.NewClock(), "n")); !errors.Is(err, sdjwt.Unavailable) || !strings.Contains(err.Error(), cause) {
		t.Errorf("got %v, want %q", err, cause)
	}
}

func TestAClusterThatIsNamedAsOneServerFailsTheStart(t *testing.T) {
	t.Parallel()
	address, authority := testserver.FreeAddress(t), testserver.NewAuthority(t, nil)
	_, busPort, _ := strings.Cut(testserver.FreeAddress(t), ":")
	testserver.Redis(t, address, authority, "cluster-enabled yes", "cluster-port "+busPort)
	store := connect(t, "rediss://"+address, testserver.RedisPassword, authority, testissuer.NewClock())
	must(t, store.client.ClusterAddSlotsRange(t.Context(), 0, 16383).Err())
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := store.Run(ctx); err == nil || !strings.Contains(err.Error(), "rediss+cluster://") {
		t.Errorf("got %v", err)
	}
	must(t, startRedis(t, testissuer.NewClock()).checkKind(ctx))
}
