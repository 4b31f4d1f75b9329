//go:build bench

package verifier

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var (
	soakTime = flag.Duration("soak", 5*time.Minute, "how long the soak lasts")
	soakRate = flag.Int("rate", 2000, "the soak's requests a second")
)

const (
	soakClients   = 16
	memorySamples = 10
)

// A kind of presentation has one right verdict; "" for a pass.
type kind struct {
	present func() string
	want    sdjwt.Reason
}

func (a answer) is(want sdjwt.Reason) bool {
	if want == "" {
		return a.status == http.StatusOK && strings.HasPrefix(a.body, `{"valid":true`)
	}
	return a.status == http.StatusUnprocessableEntity && strings.Contains(a.body, `"reason":"`+string(want)+`"`)
}

func presenting(c *testissuer.Credential, want sdjwt.Reason, changes ...func(*sdjwt.PresentOptions)) kind {
	return kind{func() string { return c.Present(changes...) }, want}
}

// mix issues credentials with the present key, and publishes a list signed by it.
func (r *rig) mix() (good, bad []kind) {
	issue := func(changes ...func(*sdjwt.IssueOptions)) *testissuer.Credential {
		lasting := func(o *sdjwt.IssueOptions) { o.ExpiresAt = o.ExpiresAt.Add(*soakTime) }
		return r.corp.Issue(testissuer.Claims(), append([]func(*sdjwt.IssueOptions){lasting}, changes...)...)
	}
	for range 14 {
		good = append(good, presenting(issue(), ""))
	}
	forged, revoked := testissuer.NewKey(r), issue()
	forged.ID = r.corp.Signer().ID
	r.corp.Statuses.Set(revoked.Index, statuslist.Revoked)
	r.corp.PublishList(cluster.Client)
	r.awaitPublished()
	return good, []kind{
		presenting(revoked, sdjwt.Revoked),
		presenting(issue(func(o *sdjwt.IssueOptions) { o.Key = forged }), sdjwt.BadSignature),
		presenting(issue(func(o *sdjwt.IssueOptions) {
			o.IssuedAt, o.ExpiresAt = o.IssuedAt.Add(-time.Hour), o.IssuedAt.Add(-time.Minute)
		}), sdjwt.Expired),
		presenting(issue(), sdjwt.KeyBindingMissing, testissuer.Unbound),
		presenting(issue(), sdjwt.KeyBindingInvalid, func(o *sdjwt.PresentOptions) { o.Audience = "https://other.example" }),
		presenting(issue(), sdjwt.ClaimMissing, testissuer.Disclosing("roles")),
		presenting(issue(), sdjwt.RuleFailed, testissuer.Disclosing("team")),
		{func() string { return "not.a.token~" }, sdjwt.Malformed},
	}
}

// A soak sends each kind in turn, and every fifth pass a second time.
type soak struct {
	*rig
	changing sync.RWMutex // a request holds it, so that its kind stays right
	kinds    []kind

	mu        sync.Mutex
	latencies []time.Duration
	wrong     int
}

func (s *soak) send(kinds ...[]kind) {
	s.changing.Lock()
	defer s.changing.Unlock()
	s.kinds = slices.Concat(kinds...)
}

func (s *soak) client(ctx context.Context, turn int) {
	pace := time.NewTicker(time.Second * soakClients / time.Duration(*soakRate))
	defer pace.Stop()
	for ; ctx.Err() == nil; turn++ {
		<-pace.C
		s.changing.RLock()
		k := s.kinds[turn%len(s.kinds)]
		presentation := k.present()
		s.note(s.verify(s.secure, presentation), k.want)
		if k.want == "" && turn%5 == 0 {
			<-pace.C
			s.note(s.verify(s.secure, presentation), sdjwt.Replayed)
		}
		s.changing.RUnlock()
	}
}

func (s *soak) note(a answer, want sdjwt.Reason) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latencies = append(s.latencies, a.took)
	if !a.is(want) {
		if s.wrong++; s.wrong <= 10 {
			s.Errorf("got %d %.200s, want %q", a.status, a.body, want)
		}
	}
}

// rotate publishes a second key and moves to it. The step that it returns withdraws
// the first.
func (s *soak) rotate(oldGood, oldBad []kind) (withdraw func()) {
	s.corp.Keys = append(s.corp.Keys, testissuer.NewKey(s))
	s.corp.PublishKeys(cluster.Client)
	s.awaitPublished()
	good, bad := s.mix()
	s.send(oldGood, oldBad, good, bad)
	return func() {
		s.send(good, bad)
		s.corp.Keys = s.corp.Keys[1:]
		s.corp.PublishKeys(cluster.Client)
		s.awaitPublished()
		s.send(good, bad, []kind{{oldGood[0].present, sdjwt.UntrustedIssuer}})
	}
}

func TestSoak(t *testing.T) {
	s := &soak{rig: newRig(t)}
	good, bad := s.mix()
	s.send(good, bad)
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	started := time.Now()
	for i := range soakClients {
		time.Sleep(time.Second / time.Duration(*soakRate))
		clients.Go(func() { s.client(ctx, i) })
	}

	var memory []int
	var withdraw func()
	for sample := 1; sample <= memorySamples; sample++ {
		time.Sleep(*soakTime / memorySamples)
		memory = append(memory, int(s.metric("process_resident_memory_bytes"))>>20)
		switch sample {
		case memorySamples / 2:
			withdraw = s.rotate(good, bad)
		case memorySamples * 3 / 4:
			withdraw()
		}
	}
	stop()
	clients.Wait()
	fmt.Printf("Soak of %s with a rotation: %d requests, %.0f a second, %d wrong verdicts, %s\n",
		*soakTime, len(s.latencies), float64(len(s.latencies))/time.Since(started).Seconds(), s.wrong, spread(s.latencies))
	fmt.Printf("Resident memory in MiB, every %s (replay records build up for 90s): %v\n", *soakTime/memorySamples, memory)
}
