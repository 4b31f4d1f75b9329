//go:build bench

package verifier

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net/http"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
)

const (
	rounds           = 5
	requestsPerRound = 8000
)

// TestCPU takes turns between the floor and the verifier, and prints the medians.
func TestCPU(t *testing.T) {
	r := newRig(t)
	credential := r.corp.Issue(testissuer.Claims())
	for _, row := range []struct {
		name, base  string
		connections int
	}{{"HTTPS, 16 connections", r.secure, 16}, {"HTTP, 16 connections", r.plain, 16}, {"HTTPS, 1 connection", r.secure, 1}} {
		t.Run(row.name, func(t *testing.T) {
			var floors, costs []time.Duration
			for range rounds {
				presentations := make([]string, requestsPerRound)
				for i := range presentations {
					presentations[i] = credential.Present(testissuer.Disclosing("sub", "team", "roles"))
				}
				floors = append(floors, floor(t))
				costs = append(costs, r.cost(row.base, row.connections, presentations))
			}
			cost, floor := percentile(costs, 50), percentile(floors, 50)
			fmt.Printf("Verifier CPU for one /v1/verify (%s): %s, floor %s, ratio %.2f\n",
				row.name, cost.Round(time.Microsecond), floor.Round(time.Microsecond), float64(cost)/float64(floor))
		})
	}
}

// cost returns the verifier's CPU time, user and system, for each presentation.
func (r *rig) cost(base string, connections int, presentations []string) time.Duration {
	before := r.metric("process_cpu_seconds_total")
	var clients sync.WaitGroup
	for share := range slices.Chunk(presentations, len(presentations)/connections) {
		clients.Go(func() {
			for _, presentation := range share {
				if a := r.verify(base, presentation); a.status != http.StatusOK {
					r.Errorf("got %d %s", a.status, a.body)
					return
				}
			}
		})
	}
	clients.Wait()
	return time.Duration((r.metric("process_cpu_seconds_total") - before) * float64(time.Second) / float64(len(presentations)))
}

// floor returns the CPU time of two bare ES256 checks.
func floor(t *testing.T) time.Duration {
	const pairs = 3000
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	digest := sha256.Sum256([]byte("floor"))
	signature, err := ecdsa.SignASN1(rand.Reader, key, digest[:])
	must(t, err)
	runtime.GC() // so that the floor does not pay for earlier garbage
	before := ownCPU(t)
	for range 2 * pairs {
		if !ecdsa.VerifyASN1(&key.PublicKey, digest[:], signature) {
			t.Fatal("the floor's signature does not match")
		}
	}
	return (ownCPU(t) - before) / pairs
}

func ownCPU(t *testing.T) time.Duration {
	var usage syscall.Rusage
	must(t, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
