package controllers

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A keyPass is one look at an IssuerKey.
type keyPass struct {
	*operator
	key    *v1alpha1.IssuerKey
	now    time.Time
	wanted keyring.Wanted
	secret *corev1.Secret // the ring's; nil if absent
	ring   *keyring.Ring  // as stored; nil if there is none to use
	issuer issuer         // the result

	unstored error // why the ring could not be written
}

// syncKey returns the issuer that key now is, or nil if that stays as it was.
func (r *keyReconciler) syncKey(ctx context.Context, key *v1alpha1.IssuerKey, longest time.Duration) (*issuer, error) {
	p := &keyPass{operator: r.operator, key: key, now: r.Now()}
	p.wanted.Longest = longest
	specErr := p.readSpec()

	imported, err := p.readImportSecret(ctx)
	if err == nil {
		p.secret, err = find[corev1.Secret](ctx, r.live, ringSecretOf(key))
	}
	if err != nil {
		return nil, err
	}
	importErr := p.readImport(imported)
	ringErr := p.advance(ctx)

	var retry error
	p.issuer.obstacle, retry = triage(cmp.Or(ringErr, importErr, specErr, p.checkActive()))
	p.describeRing()
	if err := p.publish(ctx); err != nil {
		retry = errors.Join(retry, err)
		if p.issuer.signer != nil && !slices.ContainsFunc(p.wanted.Listed, hasID(p.issuer.signer.ID)) {
			p.issuer.signer = nil
			p.issuer.obstacle, _ = triage(err)
		}
	}
	if p.ring != nil {
		r.keyQueue.At(client.ObjectKeyFromObject(key), p.ring.NextStep(p.wanted, p.now))
	}
	return &p.issuer, cmp.Or(retry, p.unstored)
}

func hasID(id string) func(sdjwt.PublicKey) bool {
	return func(key sdjwt.PublicKey) bool { return key.ID == id }
}

// advance takes the ring's due steps, and stores it before any is relied on.
func (p *keyPass) advance(ctx context.Context) error {
	ring, err := p.openRing()
	if ring == nil {
		return err
	}
	before, err := ring.Encode()
	if err != nil {
		return err
	}
	changes, err := ring.Advance(p.wanted, p.now)
	if err != nil {
		return err
	}
	after, err := ring.Encode()
	if err != nil {
		return err
	}
	if !bytes.Equal(before, after) {
		// A failed write may have landed. If it changed a key, none is sure to be active.
		if p.unstored = p.storeRing(ctx, after); p.unstored != nil {
			if len(changes) > 0 {
				return p.unstored
			}
			p.ring, err = keyring.Decode(before)
			return err
		}
	}
	p.ring = ring
	for _, change := range changes {
		p.events.Eventf(p.key, nil, corev1.EventTypeNormal, change.Reason, change.Reason, "key %s", change.KeyID)
	}
	return nil
}

func (p *keyPass) checkActive() error {
	withdrawn := p.wanted.Imported != nil && p.ring != nil &&
		keyring.Names(slices.Concat(p.ring.Withdrawn, p.wanted.Withdraw), p.wanted.Imported.ID)
	if withdrawn || p.ring == nil || p.ring.At(keyring.Active) == nil {
		return blocked(v1alpha1.ReasonInvalidSpec, "spec.import: the imported key has been withdrawn; put a new key in its Secret")
	}
	return nil
}

// describeRing fills in the issuer's keys. Without a ring, those that are published
// stay so, unless they are withdrawn.
func (p *keyPass) describeRing() {
	i := &p.issuer
	i.settings.Name = cmp.Or(p.key.Spec.Issuer, p.key.Status.Issuer)
	if p.ring == nil {
		i.longestLeft = p.wanted.MaxDuration
		i.published = slices.DeleteFunc(slices.Clone(p.wanted.Listed), func(key sdjwt.PublicKey) bool {
			return keyring.Names(p.wanted.Withdraw, key.ID)
		})
		return
	}
	i.settings.Name = cmp.Or(p.key.Spec.Issuer, p.ring.Issuer)
	i.published, i.longestLeft = p.ring.Published(p.now), p.ring.LongestLeft(p.now)
	if active := p.ring.At(keyring.Active); active != nil {
		i.signer, i.activeAt, i.mayLast = active.Signer(), time.Unix(active.Since, 0), time.Duration(active.Longest)*time.Second
	}
}
