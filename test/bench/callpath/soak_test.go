//go:build bench

package callpath

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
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
	guard     hop
	callers   []*callers
	presenter func() string

	mu        sync.Mutex
	latencies []time.Duration
	wrong     int
	revoking  time.Time // when the revocation was asked for
}

// callers are the three proxies that use one kind of proof.
type callers struct {
	proof                   string
	billing, intern, leaver hop
	// tokens are those that billing's proxy has passed with, by their status index.
	tokens map[string]bool
	// revoked is when the revocation first refused a call.
	revoked time.Time
	soak    *soak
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

func (c *callers) asBilling(a answer, _ time.Time) bool {
	if !a.passesAs("billing") {
		return false
	}
	_, token, _ := strings.Cut(a.body, "token=")
	c.tokens[token] = true
	return true
}

// asLeaver allows either verdict only while the revocation is on its way.
func (c *callers) asLeaver(a answer, started time.Time) bool {
	if !a.refuses(http.StatusUnauthorized, sdjwt.Revoked) {
		return a.passesAs("leaver") && (c.revoked.IsZero() || started.Before(c.revoked))
	}
	if c.revoked.IsZero() {
		c.revoked = time.Now()
	}
	return !c.soak.revoking.IsZero()
}

func (s *soak) caller(ctx context.Context, turn int) {
	pace := time.NewTicker(time.Second * connections / time.Duration(*soakRate))
	defer pace.Stop()
	c, once := s.callers[turn%len(s.callers)], ""
	for ; ctx.Err() == nil; turn++ {
		<-pace.C
		switch step := turn % 16; {
		case step < 3:
			s.expect(c.leaver.url+"/refunds", "", c.asLeaver)
		case step == 3:
			s.expect(c.intern.url+"/refunds", "", refusal(http.StatusForbidden, sdjwt.RuleFailed))
		case step == 4:
			s.expect(c.billing.url+"/admin", "", refusal(http.StatusForbidden, sdjwt.RuleFailed))
		case step == 5:
			s.expect(s.guard.url+"/refunds", "", refusal(http.StatusUnauthorized, sdjwt.Malformed))
		case step == 6:
			once = s.presenter()
			s.expect(s.guard.url+"/refunds", once, func(a answer, _ time.Time) bool { return a.passesAs("billing") })
		case step == 7 && once != "":
			s.expect(s.guard.url+"/refunds", once, refusal(http.StatusUnauthorized, sdjwt.Replayed))
		default:
			s.expect(c.billing.url+"/refunds", "", c.asBilling)
		}
	}
}

func (s *soak) ask(args ...string) {
	command.New(filepath.Join(localrun.Programs(), "sdjwt")).With(args...).Run(s, "--kubeconfig", localrun.Kubeconfig(s.stage.Dir), "--namespace", namespace)
}

// await waits for what done says of each kind's calls so far.
func (s *soak) await(what string, done func(*callers) bool) {
	testcluster.Eventually(s, func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		if slices.ContainsFunc(s.callers, func(c *callers) bool { return !done(c) }) {
			return fmt.Errorf("%s has not happened", what)
		}
		return nil
	})
}

// reissue waits until a command has made billing's proxies present a new token.
func (s *soak) reissue(args ...string) {
	s.mu.Lock()
	before := len(s.callers[0].tokens)
	s.mu.Unlock()
	s.ask(args...)
	s.await("a call with a new token", func(c *callers) bool { return len(c.tokens) > before })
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
	s.await("a refusal as revoked", func(c *callers) bool { return !c.revoked.IsZero() })
}

func TestSoak(t *testing.T) {
	r := newRig(t)
	billing, leaver := r.credential("billing", "refund"), r.credential("leaver", "refund")
	guard := r.run("https", *program, "guard", "--policy", r.policy(true), "--upstream", r.plainService(), "--tls-dir", r.tlsDir)
	s, intern := &soak{rig: r, guard: guard, presenter: r.presenter(billing)}, r.credential("intern", "watch")
	for _, proof := range []string{"connection", "single-use"} {
		proxy := func(credential string) hop { return r.sidecar(credential, guard.url, "--proof", proof) }
		s.callers = append(s.callers, &callers{proof: proof, billing: proxy(billing), intern: proxy(intern), leaver: proxy(leaver), tokens: map[string]bool{}, soak: s})
	}
	r.awaitPass(guard, s.presenter)
	r.awaitPass(guard, r.presenter(leaver))

	ctx, stop := context.WithCancel(t.Context())
	var calling sync.WaitGroup
	defer calling.Wait()
	defer stop()
	started := time.Now()
	for i := range connections {
		time.Sleep(time.Second / time.Duration(*soakRate))
		calling.Go(func() { s.caller(ctx, i) })
	}
	var sidecarMemory, guardMemory []int
	steps := []func(){func() { s.reissue("renew", "billing") }, s.rotate, s.revoke, stop}
	for i, step := range steps {
		time.Sleep(time.Until(started.Add(*soakTime * time.Duration(i+1) / time.Duration(len(steps)))))
		sidecarMemory, guardMemory = append(sidecarMemory, s.peakMiB(s.callers[0].billing)), append(guardMemory, s.peakMiB(guard))
		step()
	}
	calling.Wait()
	fmt.Printf("Soak of %s through proxies and a guard, with both proofs, a renewal, a rotation and a revocation: "+
		"%d calls, %.0f a second, %d wrong verdicts, p50 %s, p99 %s\n", *soakTime, len(s.latencies), float64(len(s.latencies))/time.Since(started).Seconds(),
		s.wrong, percentile(s.latencies, 50).Round(10*time.Microsecond), percentile(s.latencies, 99).Round(10*time.Microsecond))
	for _, c := range s.callers {
		fmt.Printf("The revocation refused its first call with a %s proof after %s\n", c.proof, c.revoked.Sub(s.revoking).Round(time.Millisecond))
	}
	fmt.Printf("Peak MiB after each quarter: proxy %v, guard %v\n", sidecarMemory, guardMemory)
}
