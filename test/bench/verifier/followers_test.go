//go:build bench

package verifier

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/cputime"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/guard"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/local"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const bundleToken = "the-token"

// countedConn counts what the verifier sends, TLS included.
type countedConn struct {
	net.Conn
	bytes *atomic.Int64
}

func (c countedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.bytes.Add(int64(n))
	return n, err
}

// follow starts the judges of n guards in this process, each with a TLS connection of its own.
func (r *rig) follow(n int, received *atomic.Int64) (judges []*local.Judge) {
	patch := fmt.Appendf(nil, `{"status": {"tokenHash": "%x"}}`, sha256.Sum256([]byte(bundleToken)))
	must(r, cluster.Client.Status().Patch(r.Context(), r.corp.Policy("payments"), client.RawPatch("application/merge-patch+json", patch)))
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: r.client.Transport.(*http.Transport).TLSClientConfig.RootCAs},
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, address)
			return countedConn{conn, received}, err
		},
	}
	open := func(ctx context.Context, position string) (io.ReadCloser, error) {
		request, _ := http.NewRequestWithContext(ctx, http.MethodGet, r.secure+guardapi.BundlePrefix+r.corp.Namespace+"/payments", nil)
		request.Header = http.Header{"Authorization": {"Bearer " + bundleToken}, guardapi.RevisionHeader: {position}}
		response, err := transport.RoundTrip(request)
		if err != nil {
			return nil, err
		}
		return response.Body, nil
	}
	quiet := slog.New(slog.DiscardHandler)
	options := local.Options{Verdicts: verdict.NewRecorder(prometheus.NewRegistry(), quiet), Log: quiet, Now: time.Now}
	var following sync.WaitGroup
	r.Cleanup(following.Wait)
	for range n {
		judge := local.New(options)
		following.Go(func() { judge.Follow(r.Context(), open) })
		judges = append(judges, judge)
	}
	for _, judge := range judges {
		testcluster.Eventually(r, judge.Ready)
	}
	return judges
}

func TestARevocationReachesAThousandGuards(t *testing.T) {
	const guards, rounds, idle, nonce = 1000, 10, 10 * time.Second, "tls:simulated"
	r := newRig(t)
	resident := func() float64 { return r.metric("process_resident_memory_bytes") / (1 << 20) }
	var received atomic.Int64
	alone := resident()
	judges := r.follow(guards, &received)

	bytes, cpu := received.Load(), cputime.Of(t, r.pid)
	time.Sleep(idle)
	t.Logf("idle: the verifier sends %.0f KiB a second, and uses %.1f%% of a core",
		float64(received.Load()-bytes)/1024/idle.Seconds(), 100*(cputime.Of(t, r.pid)-cpu).Seconds()/idle.Seconds())

	var took []time.Duration
	var sent int64
	for range rounds {
		credential := r.corp.Issue(testissuer.Claims())
		call := guard.Call{Presentation: credential.Present(testissuer.WithNonce(nonce)), Method: http.MethodGet, Path: "/"}
		var connections []guard.Connection
		for _, judge := range judges {
			connections = append(connections, judge.Connect(nonce, ""))
			_, err := connections[len(connections)-1].Judge(t.Context(), call)
			must(t, err)
		}
		r.corp.Statuses.Set(credential.Index, statuslist.Revoked)
		began, bytes := time.Now(), received.Load()
		r.corp.PublishList(cluster.Client)
		for _, connection := range connections {
			for _, err := connection.Judge(t.Context(), call); !errors.Is(err, sdjwt.Revoked); _, err = connection.Judge(t.Context(), call) {
				if must(t, err); time.Since(began) > time.Minute {
					t.Fatal("a guard still lets the credential in")
				}
				time.Sleep(time.Millisecond)
			}
		}
		took, sent = append(took, time.Since(began)), sent+received.Load()-bytes
	}
	t.Logf("from the write of a revocation until the last of %d guards refuses: p50 %s, most %s (goal 2s), for %d KiB",
		guards, percentile(took, 50).Round(time.Millisecond), percentile(took, 100).Round(time.Millisecond), sent/rounds/1024)
	t.Logf("the verifier's resident memory: %.0f MiB alone, %.0f MiB with the guards", alone, resident())
}
