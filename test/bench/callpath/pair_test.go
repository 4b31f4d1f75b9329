//go:build bench

package callpath

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

// A path is the hops of a call. The first takes it.
type path []hop

// pair runs a proxy and a guard as injection does, with TLS between them.
func (r *rig) pair(credential, policy, service, proof string) path {
	guard := r.run("https", *program, "guard", "--policy", policy, "--upstream", service, "--tls-dir", r.tlsDir,
		"--keep-authorization", "--admin-listen", testserver.FreeAddress(r))
	proxy := r.sidecar(credential, guard.url, "--proof", proof, "--keep-authorization", "--admin-listen", testserver.FreeAddress(r))
	testcluster.Eventually(r, func() error {
		if a := r.call(proxy.url+"/refunds", ""); !a.passesAs("billing") {
			return fmt.Errorf("got %d %s", a.status, a.body)
		}
		return nil
	})
	return path{proxy, guard, r.verifierHop}
}

func (r *rig) barePair(service string, flags ...string) path {
	bare := append([]string{r.bare(), "--ca-file", r.caFile()}, flags...)
	second := r.run("https", append(bare, "--upstream", service, "--tls-dir", r.tlsDir)...)
	return path{r.run("http", append(bare, "--upstream", second.url)...), second}
}

func TestThePair(t *testing.T) {
	r := newRig(t)
	credential, policy, service := r.credential("billing", "refund"), r.policy(true), r.plainService()

	t.Run("CPU", func(t *testing.T) {
		for _, gogc := range []string{"100", "400"} {
			t.Setenv("GOGC", gogc)
			bare, pooled := r.barePair(service), r.barePair(service, "--pool")
			for _, proof := range []string{"connection", "single-use"} {
				ours := r.pair(credential, policy, service, proof)
				name, work := "CPU of proxy, guard and verifier with "+proof+" proofs, GOGC="+gogc, func() time.Duration { return r.cost("", ours...) }
				compare(name, "two bare ReverseProxy", work, func() time.Duration { return r.cost("", bare...) })
				if proof == "connection" {
					compare(name, "the same with a pool of buffers", work, func() time.Duration { return r.cost("", pooled...) })
				}
			}
		}
	})

	t.Setenv("GOGC", "")
	t.Run("latency", func(*testing.T) {
		names := []string{"direct", "two bare ReverseProxy", "connection proofs", "single-use proofs"}
		urls := []string{service, r.barePair(service)[0].url, r.pair(credential, policy, service, "connection")[0].url, r.pair(credential, policy, service, "single-use")[0].url}
		samples := make([][]time.Duration, len(urls))
		for turn := range 5000 * len(urls) {
			i, started := turn%len(urls), time.Now()
			if a := r.call(urls[i]+"/refunds", ""); a.status != http.StatusOK {
				t.Fatalf("got %d %s", a.status, a.body)
			}
			samples[i] = append(samples[i], time.Since(started))
		}
		for i := 1; i < len(urls); i++ {
			added := func(percent int) time.Duration {
				return (percentile(samples[i], percent) - percentile(samples[0], percent)).Round(time.Microsecond)
			}
			fmt.Printf("Latency that %s add to one call at a time: p50 %s, p99 %s\n", names[i], added(50), added(99))
		}
	})

	t.Run("memory", func(*testing.T) {
		for _, proof := range []string{"connection", "single-use"} {
			ours := r.pair(credential, policy, service, proof)
			for range 5000 { // enough for several collections
				r.call(ours[0].url+"/refunds", "")
			}
			fmt.Printf("Peak MiB with %s proofs and one call at a time: proxy %d, guard %d", proof, r.peakMiB(ours[0]), r.peakMiB(ours[1]))
			for range rounds {
				r.cost("", ours...)
			}
			fmt.Printf("; with %d busy connections: proxy %d, guard %d\n", connections, r.peakMiB(ours[0]), r.peakMiB(ours[1]))
		}
	})
}
