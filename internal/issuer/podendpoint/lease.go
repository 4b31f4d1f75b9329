package podendpoint

import (
	"cmp"
	"context"
	"crypto/rand"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"
	coordinationv1 "k8s.io/api/coordination/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"
)

// LeaseIdentity returns a new name under which to hold the Lease. It ends in the address at
// which other replicas reach this one.
func LeaseIdentity(address string) string {
	host, _ := os.Hostname() // only for people to read
	return host + "_" + rand.Text() + "@" + address
}

// leaseMaxAge bounds the reads that connections to a standby can cause.
const leaseMaxAge = 500 * time.Millisecond

// A LeaderFinder reads the leader's address from the Lease.
type LeaderFinder struct {
	// Reader must not be a cache.
	Reader client.Reader
	Lease  types.NamespacedName
	// Self is this replica's address, which the Lease still has after a crash.
	Self string

	reads singleflight.Group
	last  atomic.Pointer[leaseReading]
}

type leaseReading struct {
	address string
	at      time.Time
}

// Leader is [Server.Leader].
func (f *LeaderFinder) Leader(ctx context.Context) string {
	if last := f.last.Load(); last == nil || time.Since(last.at) >= leaseMaxAge {
		select {
		case <-f.reads.DoChan("", func() (any, error) { f.read(context.WithoutCancel(ctx)); return nil, nil }):
		case <-ctx.Done():
			return ""
		}
	}
	if address := f.last.Load().address; address != f.Self {
		return address
	}
	return ""
}

// read keeps the last address if it fails.
func (f *LeaderFinder) read(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	var lease coordinationv1.Lease
	var address string
	if err := f.Reader.Get(ctx, f.Lease, &lease); client.IgnoreNotFound(err) != nil {
		log.FromContext(ctx).Error(err, "Cannot read the Lease to find the leader", "lease", f.Lease)
		address = cmp.Or(f.last.Load(), new(leaseReading)).address
	} else if holder := lease.Spec.HolderIdentity; holder != nil {
		_, address, _ = strings.Cut(*holder, "@")
	}
	f.last.Store(&leaseReading{address, time.Now()})
}
