//go:build bench

package verifier

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/cputime"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
)

const (
	rounds           = 5
	requestsPerRound = 4000
	connections      = 16
)

// A contender is a process whose CPU time is measured while it answers.
type contender struct {
	name        string
	pid         int
	connections int
	// prepare makes what one request needs, outside the measurement.
	prepare func() string
	send    func(prepared string) answer
}

// TestCPU measures the verifier beside the API server's TokenReview.
func TestCPU(t *testing.T) {
	r := newRig(t)
	compare(t,
		r.contender("Verifier, /v1/verify over HTTPS", connections, func(p string) answer { return r.verify(r.secure, p) }),
		r.contender("Verifier, a guard's call over HTTPS", connections, r.guard),
		r.contender("Verifier, /v1/verify over HTTP", connections, func(p string) answer { return r.verify(r.plain, p) }),
		r.contender("Verifier, /v1/verify over HTTPS, 1 connection", 1, func(p string) answer { return r.verify(r.secure, p) }),
		r.crowd("Verifier, /v1/verify over HTTPS, more callers than its cache of parsed credentials holds", 8000),
		tokenReview(t),
	)
}

// contender presents a known credential with a new key binding each time.
func (r *rig) contender(name string, connections int, send func(presentation string) answer) contender {
	credential := r.corp.Issue(testissuer.Claims())
	present := func() string { return credential.Present(testissuer.Disclosing("sub", "team", "roles")) }
	return contender{name, r.pid, connections, present, send}
}

// crowd presents credentials in turn, whose signatures the verifier knows.
func (r *rig) crowd(name string, size int) contender {
	callers, next := make([]contender, size), 0
	for i := range callers {
		callers[i] = r.contender(name, connections, func(p string) answer { return r.verify(r.secure, p) })
		callers[i].send(callers[i].prepare())
	}
	return contender{name, r.pid, connections, func() string { next++; return callers[next%size].prepare() }, callers[0].send}
}

// compare lets the floor and the contenders take turns, so that a busy machine slows
// all alike, and prints the medians.
func compare(t *testing.T, contenders ...contender) {
	var floors []time.Duration
	costs := make([][]time.Duration, len(contenders))
	for range rounds {
		floors = append(floors, cputime.Floor(t))
		for i, c := range contenders {
			costs[i] = append(costs[i], c.cost(t))
		}
	}
	for i, c := range contenders {
		cost, floor := percentile(costs[i], 50), percentile(floors, 50)
		fmt.Printf("%s: %s of CPU a request, floor %s, ratio %.2f\n", c.name, cost.Round(time.Microsecond), floor.Round(time.Microsecond), float64(cost)/float64(floor))
	}
}

// cost returns the CPU time, user and system, for each request of a round.
func (c contender) cost(t *testing.T) time.Duration {
	requests := make([]string, requestsPerRound)
	for i := range requests {
		requests[i] = c.prepare()
	}
	before := cputime.Of(t, c.pid)
	var clients sync.WaitGroup
	for share := range slices.Chunk(requests, len(requests)/c.connections) {
		clients.Go(func() {
			for _, request := range share {
				if a := c.send(request); a.status != http.StatusOK {
					t.Errorf("%s: got %d %s", c.name, a.status, a.body)
					return
				}
			}
		})
	}
	clients.Wait()
	return (cputime.Of(t, c.pid) - before) / requestsPerRound
}
