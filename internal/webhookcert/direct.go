package webhookcert

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"
)

// DirectOptions say where a [Direct] gets its certificate.
type DirectOptions struct {
	// Host is the DNS name or address that clients ask for.
	Host string
	// Dir holds tls.crt, tls.key and, unless the system's roots will do, ca.crt. If it is
	// empty, the certificate is made in memory, under the CA in the Secret <Name>-ca.
	Dir  string
	Name types.NamespacedName
	// Reader must not be a cache.
	Reader client.Reader
	Writer client.Writer
	Now    func() time.Time
	// Changed is called when [Direct.Bundle] has a new result.
	Changed func(context.Context)
}

// A Direct keeps a certificate that the controller serves itself, to clients that mount
// their authorities. It is a manager's runnable, for the leader.
type Direct struct {
	DirectOptions
	state  atomic.Pointer[directState]
	synced chan struct{} // closed after the first attempt

	offered   offer
	published stopwatch
}

type directState struct {
	leaf        pair
	certificate *tls.Certificate
	bundle      []byte
	failure     error // why there is no certificate
}

// NewDirect returns a keeper that has no certificate until it is started.
func NewDirect(o DirectOptions) *Direct {
	return &Direct{DirectOptions: o, synced: make(chan struct{})}
}

// Start runs until the context ends.
func (d *Direct) Start(ctx context.Context) error {
	for {
		attempt, cancel := context.WithTimeout(ctx, 2*interval)
		if err := d.Sync(attempt); err != nil && ctx.Err() == nil {
			log.FromContext(ctx).Error(err, "Cannot renew the certificate of the pods' endpoint; trying again")
		}
		cancel()
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(interval):
		}
	}
}

// Sync takes up a new certificate if there is one. If it fails, the last is served until it expires.
func (d *Direct) Sync(ctx context.Context) error {
	now, before := d.Now(), d.state.Load()
	next := *cmp.Or(before, new(directState))
	offered, err := d.fetch(ctx, now)
	if err == nil {
		d.offered = offered
		err = d.handOver(&next, now)
	}
	if next.failure = nil; next.certificate == nil || !next.leaf.outlives(now) {
		next.failure = cmp.Or(err, errors.New("its certificate has expired"))
	}
	d.state.Store(&next)
	if before == nil {
		close(d.synced)
	} else if !bytes.Equal(before.bundle, next.bundle) || (before.failure == nil) != (next.failure == nil) {
		d.Changed(ctx)
	}
	return err
}

// handOver publishes a new CA beside the old, and goes on serving the old certificate
// until the kubelets have had time to mount that.
func (d *Direct) handOver(s *directState, now time.Time) error {
	wanted := d.offered
	d.published.note(wanted.bundle, now)
	both := serving{leaf: s.leaf, bundle: wanted.bundle, former: slices.Concat([]byte("\n"), s.bundle)}
	if len(wanted.bundle) > 0 && both.needsNewTrust(wanted.leaf, now) && d.published.elapsed(wanted.bundle, now) < lead {
		if !bytes.Contains(s.bundle, wanted.bundle) {
			s.bundle = both.published()
		}
		return nil
	}
	certificate, err := tls.X509KeyPair(wanted.leaf.certPEM, wanted.leaf.keyPEM)
	if err == nil {
		s.leaf, s.certificate, s.bundle = wanted.leaf, &certificate, wanted.bundle
	}
	return err
}

func (d *Direct) fetch(ctx context.Context, now time.Time) (offer, error) {
	if d.Dir != "" {
		return d.readDir(now)
	}
	authorities, err := (&Keeper{Reader: d.Reader, Writer: d.Writer, Service: d.Name}).syncAuthorities(ctx, now)
	if err != nil {
		return offer{}, err
	}
	o := offer{leaf: d.offered.leaf, bundle: encodeBundle(authorities)}
	if !o.leaf.trustedBy(o.bundle, now) || !o.leaf.outlives(now.Add(leafAhead)) {
		o.leaf, err = newLeaf(authorities, []string{d.Host}, now)
	}
	return o, err
}

func (d *Direct) readDir(now time.Time) (o offer, err error) {
	certPEM, certErr := os.ReadFile(filepath.Join(d.Dir, corev1.TLSCertKey))
	keyPEM, keyErr := os.ReadFile(filepath.Join(d.Dir, corev1.TLSPrivateKeyKey))
	if o.bundle, err = os.ReadFile(filepath.Join(d.Dir, keyBundle)); errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if err := cmp.Or(certErr, keyErr, err); err != nil {
		return o, err
	}
	o.leaf, err = parsePair(certPEM, keyPEM)
	switch {
	case err != nil:
		return o, fmt.Errorf("tls.crt and tls.key in %s: %w", d.Dir, err)
	case o.leaf.certificate.VerifyHostname(d.Host) != nil:
		return o, fmt.Errorf("tls.crt in %s is not for %s", d.Dir, d.Host)
	case bytes.Contains(o.bundle, []byte("PRIVATE KEY")):
		return o, fmt.Errorf("ca.crt in %s holds a private key, which every pod would get", d.Dir)
	case len(o.bundle) > 0 && !o.leaf.trustedBy(o.bundle, now):
		return o, fmt.Errorf("tls.crt in %s is not valid now, or not under the ca.crt beside it", d.Dir)
	}
	return o, nil
}

func (d *Direct) await(ctx context.Context) *directState {
	select {
	case <-d.synced:
		return d.state.Load()
	case <-ctx.Done():
		return &directState{failure: ctx.Err()}
	}
}

// Bundle returns the authorities that clients are to trust, or why there is no certificate.
// It waits for the first [Direct.Sync].
func (d *Direct) Bundle(ctx context.Context) ([]byte, error) {
	s := d.await(ctx)
	return s.bundle, s.failure
}

// GetCertificate is for a [tls.Config].
func (d *Direct) GetCertificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	s := d.await(hello.Context())
	return s.certificate, s.failure
}
