package podendpoint

import (
	"context"
	"crypto/rand"
	"os"
	"strings"
	"sync"
	"time"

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

	mu      sync.Mutex
	address string
	readAt  time.Time
}

// Leader is [Server.Leader].
func (f *LeaderFinder) Leader(ctx context.Context) string {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.readAt) >= leaseMaxAge {
		f.read(ctx)
		f.readAt = time.Now()
	}
	if f.address == f.Self {
		return ""
	}
	return f.address
}

// read keeps the last address if it fails.
func (f *LeaderFinder) read(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	var lease coordinationv1.Lease
	if err := f.Reader.Get(ctx, f.Lease, &lease); client.IgnoreNotFound(err) != nil {
		log.FromContext(ctx).Error(err, "Cannot read the Lease to find the leader", "lease", f.Lease)
		return
	}
	if f.address = ""; lease.Spec.HolderIdentity != nil {
		_, f.address, _ = strings.Cut(*lease.Spec.HolderIdentity, "@")
	}
}
