package endpoints

import (
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestVerifiersShareARedis(t *testing.T) {
	w, address := newWorld(t, shared), testserver.FreeAddress(t)
	redis := testserver.Redis(t, address, w.authority)
	w.policy("once")
	w.policy("often", func(s *spec) { s.KeyBinding.SingleUse = new(false) })
	withRedis := func(o *verifier.Options) {
		o.ReplayStore, o.RedisPassword = "rediss://"+address, testserver.RedisPassword
	}
	replicas := []*server{w.serve(withRedis), w.start(withRedis).ready()}

	credential := w.corp.Issue(testissuer.Claims())
	presentation := credential.Present()
	copies := []string{presentation, testissuer.Twin(t, presentation)}
	var passed atomic.Int32
	var clients sync.WaitGroup
	for i := range 100 {
		clients.Go(func() {
			answer := replicas[i%2].verify("once", copies[i/2%2])
			if answer.verdict("") == nil {
				passed.Add(1)
			} else if err := answer.verdict(sdjwt.Replayed); err != nil {
				t.Error(err)
			}
		})
	}
	clients.Wait()
	if passed.Load() != 1 {
		t.Fatalf("%d of 100 copies passed", passed.Load())
	}

	unused := credential.Present()
	w.clock.Advance(time.Second)
	restarted, forgetful := w.start(withRedis).ready(), w.start().ready()
	must(t, restarted.verify("once", presentation).verdict(sdjwt.Replayed))
	must(t, restarted.verify("once", unused).verdict(""))
	must(t, forgetful.verify("once", presentation).verdict(sdjwt.Replayed))

	must(t, redis.Stop())
	must(t, restarted.verify("once", credential.Present()).verdict(sdjwt.Unavailable))
	must(t, restarted.verify("often", credential.Present()).verdict(""))
	testserver.Redis(t, address, w.authority)
	testcluster.Eventually(t, func() error { return restarted.verify("once", unused).verdict(sdjwt.Replayed) })
	w.clock.Advance(time.Second)
	must(t, restarted.verify("once", credential.Present()).verdict(""))
}

func TestASilentRedisLeavesRoomForRequestsThatDoNotNeedIt(t *testing.T) {
	const places = 8
	w, address := newWorld(t, shared), testserver.FreeAddress(t)
	redis := testserver.Redis(t, address, w.authority)
	w.policy("once")
	w.policy("often", func(s *spec) { s.KeyBinding.SingleUse = new(false) })
	s := w.serve(func(o *verifier.Options) {
		o.ReplayStore, o.RedisPassword, o.MaxInFlight = "rediss://"+address, testserver.RedisPassword, places
	})
	credential := w.corp.Issue(testissuer.Claims())
	must(t, redis.Signal(syscall.SIGSTOP))
	defer func() { must(t, redis.Signal(syscall.SIGCONT)) }()

	testcluster.Eventually(t, func() error {
		var clients sync.WaitGroup
		defer clients.Wait()
		answers := make(chan answer, places)
		for range places {
			presentation := credential.Present()
			clients.Go(func() { answers <- s.verify("once", presentation) })
		}
		first := <-answers // the others wait for Redis by now
		return errors.Join(first.is(http.StatusServiceUnavailable, "too many requests wait for the replay store"), s.verify("often", credential.Present()).verdict(""))
	})
}
