//go:build bench

package callpath

import (
	"fmt"
	"net/http"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/cputime"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

const (
	rounds           = 5
	requestsPerRound = 6400
)

func TestCPU(t *testing.T) {
	r := newRig(t)
	credential, service := r.credential("billing", "refund"), r.plainService()

	t.Run("sidecar", func(t *testing.T) {
		http1, http2 := r.service(), r.service()
		http2.EnableHTTP2 = true
		http1.StartTLS()
		http2.StartTLS()
		for _, row := range []struct{ name, upstream string }{{"HTTP", service}, {"HTTPS with HTTP/1.1", http1.URL}, {"HTTPS with HTTP/2", http2.URL}} {
			for _, gogc := range []string{"400", "100"} { // the manual's, and Go's default
				t.Setenv("GOGC", gogc)
				sidecar := r.sidecar(credential, row.upstream)
				compare("Sidecar CPU for one request over "+row.name+", GOGC="+gogc, "two ES256 checks",
					func() time.Duration { return r.cost(sidecar, "") }, func() time.Duration { return cputime.Floor(t) })
			}
		}
	})

	t.Run("guard", func(t *testing.T) {
		// One presentation serves a whole round, so that the clients sign nothing.
		guard, presenter := r.run("http", *program, "guard", "--policy", r.policy(false), "--upstream", service), r.presenter(credential)
		barePath := filepath.Join(t.TempDir(), "bare")
		command.New("go", "build", "-o", barePath, "./bare").Run(t)
		bare := r.run("http", barePath, "--upstream", service, "--ask", r.verifier+guardapi.Prefix+namespace+"/payments", "--ca-file", r.caFile())
		r.awaitPass(guard, presenter)
		compare("Guard CPU for one request", "a bare ReverseProxy that asks the verifier",
			func() time.Duration { return r.cost(guard, presenter()) }, func() time.Duration { return r.cost(bare, presenter()) })
	})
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

// cost returns a hop's CPU time for each call.
func (r *rig) cost(h hop, presentation string) time.Duration {
	before := cputime.Of(r, h.pid)
	var clients sync.WaitGroup
	for range connections {
		clients.Go(func() {
			for range requestsPerRound / connections {
				if a := r.call(h.url+"/refunds", presentation); a.status != http.StatusOK {
					r.Errorf("got %d %s", a.status, a.body)
					return
				}
			}
		})
	}
	clients.Wait()
	return (cputime.Of(r, h.pid) - before) / requestsPerRound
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
