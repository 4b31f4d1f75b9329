//go:build bench

package callpath

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var (
	soakTime = flag.Duration("soak", time.Minute, "how long the soak lasts")
	soakRate = flag.Int("rate", 1000, "the soak's calls a second")
)

// A soak calls through sidecars and one guard, and knows the right verdict on each call.
// The caller billing is always let in, intern never, and leaver until it is revoked.
type soak struct {
	*rig
	guard, billing, intern, leaver hop
	presenter                      func() string

	mu        sync.Mutex
	latencies []time.Duration
	wrong     int
	// tokens are those that billing's sidecar has passed with, by their status index.
	tokens map[string]bool
	// revoking is when the revocation was asked for, and revoked when it first refused a call.
	revoking, revoked time.Time
}

func (a answer) passesAs(team string) bool {
	return a.status == http.StatusOK && strings.HasPrefix(a.body, "team="+team+" ")
}

func (a answer) refuses(status int, reason sdjwt.Reason) bool {
	return a.status == status && strings.Contains(a.body, `"reason":"`+string(reason)+`"`)
}

// expect makes a call. It holds the lock while right judges the answer.
func (s *soak) expect(url, presentation string, right func(a answer, started time.Time) bool) {
	started := time.Now()
	a := s.call(url, presentation)
	took := time.Since(started)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latencies = append(s.latencies, took)
	if !right(a, started) {
		if s.wrong++; s.wrong <= 10 {
			s.Errorf("%s: got %d %.200s", url, a.status, a.body)
		}
	}
}

func refusal(status int, reason sdjwt.Reason) func(answer, time.Time) bool {
	return func(a answer, _ time.Time) bool { return a.refuses(status, reason) }
}

func (s *soak) asBilling(a answer, _ time.Time) bool {
	if !a.passesAs("billing") {
		return false
	}
	_, token, _ := strings.Cut(a.body, "token=")
	s.tokens[token] = true
	return true
}

// asLeaver allows either verdict only while the revocation is on its way.
func (s *soak) asLeaver(a answer, started time.Time) bool {
	if !a.refuses(http.StatusUnauthorized, sdjwt.Revoked) {
		return a.passesAs("leaver") && (s.revoked.IsZero() || started.Before(s.revoked))
	}
	if s.revoked.IsZero() {
		s.revoked = time.Now()
	}
	return !s.revoking.IsZero()
}

func (s *soak) caller(ctx context.Context, turn int) {
	pace := time.NewTicker(time.Second * connections / time.Duration(*soakRate))
	defer pace.Stop()
	var once string
	for ; ctx.Err() == nil; turn++ {
		<-pace.C
		switch step := turn % 16; {
		case step < 3:
			s.expect(s.leaver.url+"/refunds", "", s.asLeaver)
		case step == 3:
			s.expect(s.intern.url+"/refunds", "", refusal(http.StatusForbidden, sdjwt.RuleFailed))
		case step == 4:
			s.expect(s.billing.url+"/admin", "", refusal(http.StatusForbidden, sdjwt.RuleFailed))
		case step == 5:
			s.expect(s.guard.url+"/refunds", "", refusal(http.StatusUnauthorized, sdjwt.Malformed))
		case step == 6:
			once = s.presenter()
			s.expect(s.guard.url+"/refunds", once, func(a answer, _ time.Time) bool { return a.passesAs("billing") })
		case step == 7 && once != "":
			s.expect(s.guard.url+"/refunds", once, refusal(http.StatusUnauthorized, sdjwt.Replayed))
		default:
			s.expect(s.billing.url+"/refunds", "", s.asBilling)
		}
	}
}

func (s *soak) ask(args ...string) {
	command.New(*program).With(args...).Run(s, "--kubeconfig", localrun.Kubeconfig(s.stage.Dir), "--namespace", namespace)
}

// await waits for what done says of the calls so far.
func (s *soak) await(what string, done func() bool) {
	testcluster.Eventually(s, func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !done() {
			return fmt.Errorf("%s has not happened", what)
		}
		return nil
	})
}

// reissue waits until a command has made billing's sidecar present a new token.
func (s *soak) reissue(args ...string) {
	s.mu.Lock()
	before := len(s.tokens)
	s.mu.Unlock()
	s.ask(args...)
	s.await("a call with a new token", func() bool { return len(s.tokens) > before })
}

func (s *soak) rotate() {
	signer := func() string {
		var credential v1alpha1.SDCredential
		must(s, s.stage.Client.Get(s.Context(), client.ObjectKey{Namespace: namespace, Name: "billing"}, &credential))
		return credential.Status.KeyID
	}
	before := signer()
	if s.reissue("rotate", "corp"); signer() == before {
		s.Error("the new token has the old key")
	}
}

func (s *soak) revoke() {
	s.mu.Lock()
	s.revoking = time.Now()
	s.mu.Unlock()
	s.ask("revoke", "leaver", "--yes")
	s.await("a refusal as revoked", func() bool { return !s.revoked.IsZero() })
}

func TestSoak(t *testing.T) {
	r := newRig(t)
	billing, leaver := r.credential("billing", "refund"), r.credential("leaver", "refund")
	guard := r.run("https", *program, "guard", "--policy", r.policy(true), "--upstream", r.plainService(), "--tls-dir", r.tlsDir)
	s := &soak{
		rig: r, tokens: map[string]bool{}, guard: guard, presenter: r.presenter(billing), billing: r.sidecar(billing, guard.url),
		leaver: r.sidecar(leaver, guard.url), intern: r.sidecar(r.credential("intern", "watch"), guard.url),
	}
	r.awaitPass(guard, s.presenter)
	r.awaitPass(guard, r.presenter(leaver))

	ctx, stop := context.WithCancel(t.Context())
	var callers sync.WaitGroup
	defer callers.Wait()
	defer stop()
	started := time.Now()
	for i := range connections {
		time.Sleep(time.Second / time.Duration(*soakRate))
		callers.Go(func() { s.caller(ctx, i) })
	}
	var sidecarMemory, guardMemory []int
	steps := []func(){func() { s.reissue("renew", "billing") }, s.rotate, s.revoke, stop}
	for i, step := range steps {
		time.Sleep(time.Until(started.Add(*soakTime * time.Duration(i+1) / time.Duration(len(steps)))))
		sidecarMemory, guardMemory = append(sidecarMemory, s.residentMiB(s.billing)), append(guardMemory, s.residentMiB(guard))
		step()
	}
	callers.Wait()
	fmt.Printf("Soak of %s from sidecar through guard to verifier, with a renewal, a rotation and a revocation: "+
		"%d calls, %.0f a second, %d wrong verdicts, p50 %s, p99 %s\n", *soakTime, len(s.latencies), float64(len(s.latencies))/time.Since(started).Seconds(),
		s.wrong, percentile(s.latencies, 50).Round(10*time.Microsecond), percentile(s.latencies, 99).Round(10*time.Microsecond))
	fmt.Printf("The revocation refused its first call after %s. Resident MiB after each quarter: sidecar %v, guard %v\n",
		s.revoked.Sub(s.revoking).Round(time.Millisecond), sidecarMemory, guardMemory)
}

func (s *soak) residentMiB(h hop) int {
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", h.pid))
	must(s, err)
	var size, resident int
	_, err = fmt.Sscan(string(statm), &size, &resident)
	must(s, err)
	return resident * os.Getpagesize() >> 20
}
