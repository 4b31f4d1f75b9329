package webhookcert

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
)

// DirectOptions say where a [Direct] gets its certificate.
type DirectOptions struct {
	// Host is the DNS name or address that clients ask for.
	Host string
	// Dir holds tls.crt, tls.key and, unless the system's roots will do, ca.crt. If it is
	// empty, the certificate is made under the CA in the Secret <Name>-ca. Either way the
	// one in use is kept in the Secret <Name>-serving.
	Dir  string
	Name types.NamespacedName
	// MountDelay is [DefaultMountDelay] if zero.
	MountDelay time.Duration
	// Reader must not be a cache.
	Reader client.Reader
	Writer client.Writer
	Now    func() time.Time
	// Changed is called when the certificate or the result of [Direct.Bundle] is a new one.
	Changed func(context.Context)
}

// A Direct keeps a certificate that the controller uses itself, for clients that mount
// their authorities. It is a manager's runnable, for the leader.
type Direct struct {
	DirectOptions
	handover handover
	state    atomic.Pointer[directState]
	synced   chan struct{} // closed after the first attempt
}

type directState struct {
	serving
	failure error // why there is no certificate
}

// NewDirect returns a keeper that has no certificate until it is started.
func NewDirect(o DirectOptions) *Direct {
	d := &Direct{DirectOptions: o, synced: make(chan struct{})}
	d.handover = handover{
		store: store{o.Reader, o.Writer, o.Name}, suffix: "-serving", offer: d.offer,
		mounted: func(context.Context) bool { return true }, mountDelay: o.MountDelay, timers: new(timers),
	}
	return d
}

// Start runs until the context ends.
func (d *Direct) Start(ctx context.Context) error {
	repeat(ctx, nil, d.Name, d.Sync)
	return nil
}

// Sync takes up a new certificate if there is one. If it fails, the last is used until it expires.
func (d *Direct) Sync(ctx context.Context) error {
	now, before := d.Now(), d.state.Load()
	s, err := d.handover.advance(ctx, now)
	if s.leaf.certificate == nil && before != nil {
		s = before.serving
	}
	next := &directState{serving: s}
	if s.leaf.certificate == nil || !s.leaf.outlives(now) {
		next.failure = cmp.Or(err, errors.New("its certificate has expired"))
	}
	d.state.Store(next)
	if before == nil {
		close(d.synced)
	} else if !bytes.Equal(before.published(), s.published()) || !bytes.Equal(before.leaf.certPEM, s.leaf.certPEM) || (before.failure == nil) != (next.failure == nil) {
		d.Changed(ctx)
	}
	return err
}

func (d *Direct) offer(ctx context.Context, leaf pair, now time.Time) (offer, error) {
	if d.Dir == "" {
		return d.handover.ownOffer(ctx, leaf, []string{d.Host}, now)
	}
	files, err := mount.ReadFiles(d.Dir, mount.TLSCertFile, mount.TLSKeyFile, mount.CAFile)
	if err != nil {
		return offer{}, err
	}
	o := givenOffer(files, d.Dir, now)
	switch {
	case o.flaw != nil: // a folder that is half written must not pass for one that has no CA
		return offer{}, o.flaw
	case len(o.bundle) == 0 && len(bytes.TrimSpace(files[mount.CAFile])) > 0:
		return offer{}, fmt.Errorf("ca.crt of %s holds no certificate", d.Dir)
	case o.leaf.certificate.VerifyHostname(d.Host) != nil:
		return offer{}, fmt.Errorf("tls.crt of %s is not for %s", d.Dir, d.Host)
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
	return s.published(), s.failure
}

// GetCertificate is for a [tls.Config].
func (d *Direct) GetCertificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	s := d.await(hello.Context())
	return s.leaf.tls, s.failure
}
