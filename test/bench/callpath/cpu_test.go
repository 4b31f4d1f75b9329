//go:build bench

package callpath

import (
	"fmt"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/cputime"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

const (
	rounds           = 5
	requestsPerRound = 6400
)

func TestEachSidecarAlone(t *testing.T) {
	r := newRig(t)
	credential, service := r.credential("billing", "refund"), r.plainService()

	// One presentation serves a whole round, so that the clients sign nothing.
	guard, presenter := r.run("http", *program, "guard", "--policy", r.policy(false), "--upstream", service), r.presenter(credential)
	bare := r.run("http", r.bare(), "--upstream", service, "--ask", r.verifier+guardapi.Prefix+namespace+"/payments", "--ca-file", r.caFile())
	r.awaitPass(guard, presenter)
	compare("Guard CPU for one single-use proof", "a bare ReverseProxy that asks the verifier",
		func() time.Duration { return r.cost(presenter(), guard) }, func() time.Duration { return r.cost(presenter(), bare) })

	sidecar := r.sidecar(credential, service)
	compare("Proxy CPU for one single-use proof over HTTP", "two ES256 checks",
		func() time.Duration { return r.cost("", sidecar) }, func() time.Duration { return cputime.Floor(t) })
}

// compare takes turns between the work and its floor, and prints the medians.
func compare(workName, floorName string, work, floor func() time.Duration) {
	var costs, floors []time.Duration
	for range rounds {
		floors, costs = append(floors, floor()), append(costs, work())
	}
	cost, least := percentile(costs, 50), percentile(floors, 50)
	fmt.Printf("%s: %s, floor %s (%s), ratio %.2f\n",
		workName, cost.Round(time.Microsecond), least.Round(time.Microsecond), floorName, float64(cost)/float64(least))
}

// cost returns the CPU time that the hops take together for each call to the first.
func (r *rig) cost(presentation string, hops ...hop) time.Duration {
	used := func() (sum time.Duration) {
		for _, h := range hops {
			sum += cputime.Of(r, h.pid)
		}
		return sum
	}
	before := used()
	var clients sync.WaitGroup
	for range connections {
		clients.Go(func() {
			for range requestsPerRound / connections {
				if a := r.call(hops[0].url+"/refunds", presentation); a.status != http.StatusOK {
					r.Errorf("got %d %s", a.status, a.body)
					return
				}
			}
		})
	}
	clients.Wait()
	return (used() - before) / requestsPerRound
}

// presenter makes presentations for calls that go to a guard directly.
func (r *rig) presenter(credential string) func() string {
	transport, err := workload.NewTransport(workload.Options{Dir: credential, URL: audience, Audience: audience, Disclose: disclosed})
	must(r, err)
	return func() string {
		presentation, err := transport.Present()
		if err != nil {
			r.Error(err)
		}
		return presentation
	}
}

// awaitPass waits until the verifier knows the policy, the key and the status list.
func (r *rig) awaitPass(guard hop, presenter func() string) {
	testcluster.Eventually(r, func() error {
		if a := r.call(guard.url+"/refunds", presenter()); a.status != http.StatusOK {
			return fmt.Errorf("got %d %s", a.status, a.body)
		}
		return nil
	})
}
