//go:build bench

package verifier

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	floodClients = 4 * verifier.DefaultMaxInFlight
	floodTime    = 10 * time.Second
)

// TestOverload floods the verifier with copies of one presentation. Its holder has an
// ES512 key, so that clients on the same cores can ask faster than it can answer. They
// wait as Retry-After says.
func TestOverload(t *testing.T) {
	r := newRig(t)
	holder, err := sdjwt.GenerateKey(sdjwt.ES512)
	must(t, err)
	costly := r.corp.Issue(testissuer.Claims(), func(o *sdjwt.IssueOptions) { o.Holder = new(holder.Public()) })
	costly.Holder = holder
	presentation := costly.Present()
	if a := r.verify(r.plain, presentation); !a.is("") {
		t.Fatal(a)
	}

	var mu sync.Mutex
	latencies := map[int][]time.Duration{}
	var clients sync.WaitGroup
	end := time.Now().Add(floodTime)
	for range floodClients {
		clients.Go(func() {
			for time.Now().Before(end) {
				a := r.verify(r.plain, presentation)
				mu.Lock()
				latencies[a.status] = append(latencies[a.status], a.took)
				mu.Unlock()
				if a.status == http.StatusServiceUnavailable && strings.Contains(a.body, "overloaded") {
					time.Sleep(time.Second)
				} else if !a.is(sdjwt.Replayed) {
					t.Errorf("got %d %s", a.status, a.body)
					return
				}
			}
		})
	}
	clients.Wait()
	shed, judged := latencies[http.StatusServiceUnavailable], latencies[http.StatusUnprocessableEntity]
	fmt.Printf("Overload by %d clients: %d got 503 (%s), %d were judged (%s)\n", floodClients, len(shed), spread(shed), len(judged), spread(judged))
	if len(shed) == 0 {
		t.Error("nothing was turned away")
	}
	r.checkRecovery()
}

func (r *rig) checkRecovery() {
	credential := r.corp.Issue(testissuer.Claims())
	var latencies []time.Duration
	for range 1000 {
		a := r.verify(r.plain, credential.Present())
		if !a.is("") {
			r.Fatalf("after the flood: %d %s", a.status, a.body)
		}
		latencies = append(latencies, a.took)
	}
	fmt.Printf("After the flood: %d of %[1]d passed (%s), %.0f MiB resident\n", len(latencies), spread(latencies), r.metric("process_resident_memory_bytes")/(1<<20))
}
