package controllers

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A cause is why a credential is issued.
type cause string

// The causes. There are no others.
const (
	secretMissing cause = "the Secret is missing"
	secretDamaged cause = "the Secret is damaged, or its key was withdrawn"
	inputsChanged cause = "what is signed has changed"
	tokenDead     cause = "the token is revoked, an earlier object's, or its status list is gone"
	requested     cause = "a renewal was asked for"
	renewalDue    cause = "it is time to renew"
	keyRotated    cause = "the key has rotated"
)

// causeToIssue returns "" if the Secret is good as it is.
func (p *credentialPass) causeToIssue() cause {
	switch {
	case p.secret == nil:
		return secretMissing
	case !p.intact():
		return secretDamaged
	case !p.matchesRequest():
		return inputsChanged
	case p.tenure == predecessor || !p.holdsLiveToken():
		return tokenDead
	case p.renewRequest() != "" && p.receipt.Renew != p.digest().Stamp([]byte(p.renewRequest())):
		return requested
	case !p.now.Before(p.renewalTime()):
		return renewalDue
	case p.issuer.obstacle == nil && p.receipt.KeyID != p.issuer.signer.ID:
		return keyRotated
	}
	return ""
}

func (p *credentialPass) digest() receipt.Digest { return p.secret.Data[digestEntry] }

func (p *credentialPass) intact() bool {
	return p.receipt != nil && p.receipt.Data == p.digest().Stamp(nil)
}

func (p *credentialPass) matchesRequest() bool {
	return p.intact() && p.request != nil && p.receipt.Key() == p.keyName && p.receipt.Inputs == p.digest().Stamp(p.inputs)
}

func (p *credentialPass) renewRequest() string {
	return p.credential.Annotations[v1alpha1.AnnotationRenew]
}

func (p *credentialPass) renewalTime() time.Time {
	return p.request.RenewalTime(p.owner.String(), time.Unix(p.receipt.ExpiresAt, 0))
}

// errKeyChanged ends a pass whose grants or settings are out of date.
var errKeyChanged = errors.New("the IssuerKey changed meanwhile")

// issue signs the request and stores it, in one write.
func (p *credentialPass) issue(ctx context.Context, why cause) error {
	issuer, now, err := p.keys.signerFor(ctx, p.keyName, p.request.Duration)
	if err != nil {
		return err
	}
	if issuer.uid != p.issuer.uid || issuer.generation != p.issuer.generation {
		return errKeyChanged
	}
	issuedAt, expiresAt := p.request.Validity(now)
	note := &receipt.Receipt{
		Owner: p.owner.String(), UID: p.owner.UID, IssuerKey: p.keyName.String(), KeyID: issuer.signer.ID,
		Revision: p.revision() + 1, IssuedAt: issuedAt.Unix(), ExpiresAt: expiresAt.Unix(),
	}
	statuses, err := p.allocate(ctx, note)
	if err != nil {
		return err
	}
	data, err := p.request.Sign(issuer.signer, issuer.published, now, statuses)
	if err == nil {
		err = p.store(ctx, data, note, issuer.signer)
	}
	if err != nil {
		if statuses != nil && (data == nil || apierrors.IsForbidden(err) || apierrors.IsInvalid(err)) { // surely not handed out
			p.ledger.Release(p.keyName, *note.Entry())
		}
		return asObstacle(err)
	}
	p.receipt, p.tenure, p.tokens = note, owned, p.ledger.Tokens(p.owner.NamespacedName)
	p.pacer.done(p.owner.NamespacedName)
	p.issued.WithLabelValues(p.owner.Namespace).Inc()
	log.FromContext(ctx).Info("Issued", "revision", note.Revision, "cause", string(why))
	return nil
}

func (p *credentialPass) store(ctx context.Context, data map[string][]byte, note *receipt.Receipt, signer *sdjwt.PrivateKey) error {
	digest := receipt.DigestOf(data)
	note.Data, note.Inputs, note.Renew = digest.Stamp(nil), digest.Stamp(p.inputs), digest.Stamp([]byte(p.renewRequest()))
	signed, err := note.Sign(signer)
	if err != nil {
		return err
	}
	return p.storeSecret(ctx, data, signed)
}

func (p *credentialPass) revision() int64 {
	if p.receipt != nil && p.tenure != predecessor {
		return max(p.receipt.Revision, p.credential.Status.Revision)
	}
	return p.credential.Status.Revision
}

// allocate takes status entries for new tokens, and puts them on the receipt after
// those that the ledger has yet to write.
func (p *credentialPass) allocate(ctx context.Context, note *receipt.Receipt) (_ []sdjwt.StatusReference, err error) {
	hasStatus := p.issuer.settings.HasStatus
	if note.Entries, err = p.ledger.Unwritten(ctx, p.keyName, p.owner.NamespacedName, hasStatus); err != nil || !hasStatus {
		return nil, err
	}
	entry := ledger.Entry{ExpiresAt: note.ExpiresAt, Content: cmp.Or(p.content(), rand.Text()[:13]), Terms: *p.terms}
	statuses, err := p.ledger.Allocate(ctx, p.keyName, p.owner, &entry, p.request.BatchSize)
	if full, ok := errors.AsType[*ledger.CapError](err); ok {
		p.wakeAt = p.now.Add(time.Minute)
		return nil, blocked(v1alpha1.ReasonQuotaExceeded, "%v; wait for some to expire, or use smaller batches and shorter durations", full)
	}
	note.Entries = append(note.Entries, entry)
	return statuses, err
}
