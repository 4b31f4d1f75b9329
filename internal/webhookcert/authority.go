package webhookcert

import (
	"context"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
)

const (
	serviceLife = 3 * day
	// ServiceRenewBefore is how long before its end a service's certificate is replaced, and so
	// how long services outlast the controller.
	ServiceRenewBefore = 2 * day

	serviceName = "sdjwt-operator service"
)

// An Authority signs the certificates of guarded services, and nothing else. It hands itself
// over as a [Direct] does its certificate, so a new CA signs only once callers can know it.
type Authority struct{ *Direct }

// NewAuthority ignores the options Host and Dir.
func NewAuthority(o DirectOptions) Authority {
	d := NewDirect(o)
	d.handover.offer = func(ctx context.Context, _ pair, now time.Time) (offer, error) {
		authorities, err := d.handover.syncAuthorities(ctx, now)
		if err != nil {
			return offer{}, err
		}
		return offer{bundle: encodeBundle(authorities), leaf: signerAmong(authorities, now)}, nil
	}
	return Authority{d}
}

// OnChange sets [DirectOptions.Changed]. Call it before the authority is started.
func (a Authority) OnChange(changed func(context.Context)) { a.Changed = changed }

// Certify makes tls.crt and tls.key among a Secret's entries a certificate for just these names,
// unless they are a good one already, and returns when that ends.
func (a Authority) Certify(ctx context.Context, entries map[string][]byte, names []string) (end time.Time, err error) {
	s, now := a.await(ctx), a.Now()
	if s.failure != nil {
		return end, s.failure
	}
	leaf := parseServing(entries).leaf
	if !leaf.serves(names, s.leaf.certPEM, ServiceRenewBefore, now) {
		if leaf, err = newLeaf(s.leaf, serviceName, names, serviceLife, now); err != nil {
			return end, err
		}
		entries[mount.TLSCertFile], entries[mount.TLSKeyFile] = leaf.certPEM, leaf.keyPEM
	}
	return leaf.certificate.NotAfter, nil
}

// Uncertify removes what [Authority.Certify] has put among a Secret's entries. Anyone
// else's certificate stays.
func Uncertify(entries map[string][]byte) {
	if leaf := parseServing(entries).leaf.certificate; leaf != nil && leaf.Subject.CommonName == serviceName {
		delete(entries, mount.TLSCertFile)
		delete(entries, mount.TLSKeyFile)
	}
}
