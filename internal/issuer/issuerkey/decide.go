// Package issuerkey decides what becomes of an IssuerKey: what its Secret is to hold, which key
// signs, and what its status says. It does no I/O and reads no clock.
//
// Start at [Decide]. Its caller writes the [Plan]'s Secret, and [Plan.Conclude] says what follows.
package issuerkey

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A Plan is the ring's due steps, which are stored before any is relied on.
type Plan struct {
	*Facts
	// Write is the Secret to create or update, or nil.
	Write *corev1.Secret

	opened openedRing
	former activeSigner // of the ring before those steps
	wanted keyring.Wanted
	steps  []keyring.Change
	// before and after are the ring as it is stored, and err why the steps could not be taken.
	before, after []byte
	err           error
}

// Decide returns nil while a key store has yet to answer.
func Decide(f Facts) *Plan {
	f.resolve()
	if errors.Is(f.source.storeErr, keystore.ErrPending) {
		return nil
	}
	p := &Plan{Facts: &f, opened: f.openRing()}
	p.former = f.signerOf(p.opened.ring)
	if p.former.pending {
		return nil
	}
	p.wanted = f.wanted(p.opened, p.former)
	if p.opened.ring != nil {
		p.err = p.advance(p.opened.ring)
	}
	return p
}

func (p *Plan) advance(ring *keyring.Ring) (err error) {
	if p.before, err = ring.Encode(); err != nil {
		return err
	}
	if p.steps, err = ring.Advance(p.wanted, p.Now); err != nil {
		return err
	}
	if p.after, err = ring.Encode(); err != nil {
		return err
	}
	if secret := p.secretWith(p.after, p.opened.fresh); !equality.Semantic.DeepEqual(secret, p.Secret) {
		p.Write = secret
	}
	return nil
}

// Conclude takes the error of the write, which has left the API server's answer in Write.
// If the steps are not stored, it goes on with the ring as it was, or with none if that was new.
func (p *Plan) Conclude(writeErr error) *Outcome {
	o := &Outcome{Plan: p}
	if p.opened.ring != nil {
		o.unstored = cmp.Or(p.err, p.checkStored(writeErr))
	}
	if o.unstored == nil {
		o.ring, o.encoded, o.Changes = p.opened.ring, p.after, p.steps
	} else if ring, damage := keyring.Decode(p.before); damage == nil && !p.opened.fresh {
		ring.Uphold(p.wanted, p.Now)
		o.ring, o.encoded = ring, p.before
	}

	// The steps may call for a new look at the active key. Until that is in, the last one holds.
	o.signer = p.signerOf(o.ring)
	if query := o.signer.query; o.signer.pending && query.Thumbprint == p.former.query.Thumbprint {
		o.signer = p.former
		o.signer.query = query
	}
	o.State = o.state()
	return o
}

// checkStored returns nil only if the Secret now holds the ring. Marks that cannot be set
// wait for the next look, since nothing depends on them meanwhile.
func (p *Plan) checkStored(writeErr error) error {
	holdsRing := func(secret *corev1.Secret) bool {
		return secret != nil && keyring.Same(secret.Data[keyring.Entry], p.after)
	}
	switch name := SecretName(p.Key).Name; {
	case holdsRing(p.Secret), writeErr == nil && holdsRing(p.Write):
		return nil
	case writeErr != nil:
		return fmt.Errorf("writing Secret %s: %w", name, writeErr)
	case isImmutable(p.Secret):
		return errImmutable
	default:
		return fmt.Errorf("writing Secret %s: an admission rule changes its entry %s; exempt it from that rule", name, keyring.Entry)
	}
}

// A State is an IssuerKey as it was last left. Credentials and lists read this rather than a
// cache, which could offer a key that is already retired. It is never changed, only replaced.
type State struct {
	UID        types.UID
	Generation int64
	Settings   issuance.Issuer
	Grants     *grant.Set // nil if they do not compile
	Published  sdjwt.KeySet
	// MissesTenants says that the grants serve a namespace which is not watched.
	MissesTenants bool

	// Signer is the active key, once it is stored and published, and while it can sign.
	Signer   *sdjwt.PrivateKey
	ActiveAt time.Time
	// Store is the key store that Signer signs in, or "".
	Store string
	// MayLast is the longest token that Signer may sign without a write to its
	// ring, and LongestLeft how long any token of the ring can still be valid.
	MayLast, LongestLeft time.Duration

	// Obstacle is why it signs no credential, and RotationObstacle why its key cannot be replaced.
	Obstacle, RotationObstacle *issuer.Fault

	memory memory
}

// Summary changes when dependants need a new look. A nil state has one too.
func (s *State) Summary() string {
	if s == nil {
		return ""
	}
	text := fmt.Sprint(s.UID, s.Generation, s.Settings)
	if s.Signer != nil {
		text += fmt.Sprintf(" %s %x", s.Signer.ID, s.Signer.Certificates)
	}
	if s.Obstacle != nil {
		text += " " + s.Obstacle.Reason // dependants do not quote the message
	}
	for _, key := range s.Published {
		text += " " + key.ID
	}
	return text
}
