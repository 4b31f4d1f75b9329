package controllers

import (
	"context"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

// readCredential returns the object, or nil. It reads past the cache where a stale
// answer would revoke a token or lift a suspension.
func (r *credentialReconciler) readCredential(ctx context.Context, name types.NamespacedName) (*v1alpha1.SDCredential, error) {
	cached, err := find[v1alpha1.SDCredential](ctx, r.client, name)
	if err != nil {
		return nil, err
	}
	credential := r.written.credential(name, cached)
	atStake := slices.ContainsFunc(r.ledger.Tokens(name), func(t ledger.Token) bool {
		return t.Status != statuslist.Revoked &&
			(credential == nil || credential.UID != t.UID || t.Status == statuslist.Suspended && credential.Spec.State == v1alpha1.StateActive)
	})
	if atStake {
		return find[v1alpha1.SDCredential](ctx, r.live, name)
	}
	return credential, nil
}

// bury revokes the tokens of an object that is gone, or going.
func (r *credentialReconciler) bury(ctx context.Context, name types.NamespacedName, going *v1alpha1.SDCredential) error {
	r.written.forget(name)
	r.pacer.done(name)
	r.credentialQueue.At(name, time.Time{})
	tokens := r.ledger.Tokens(name)
	for i, t := range tokens {
		if t.Origin == ledger.Settled || going != nil {
			tokens[i].Status = statuslist.Revoked
		}
	}
	return r.ledger.Update(ctx, tokens)
}

// enforceState suspends or revokes even when nothing else about the object could
// be read.
func (p *credentialPass) enforceState(ctx context.Context) error {
	status, stopped := map[v1alpha1.State]statuslist.Status{
		v1alpha1.StateSuspended: statuslist.Suspended, v1alpha1.StateRevoked: statuslist.Revoked,
	}[p.credential.Spec.State]
	if !stopped {
		return nil
	}
	tokens := p.ledger.Tokens(p.owner.NamespacedName)
	for i := range tokens {
		tokens[i].Status = status
	}
	return p.ledger.Update(ctx, tokens)
}

// reviewTokens gives each of the object's tokens the status that it should have.
func (p *credentialPass) reviewTokens(ctx context.Context) error {
	namespace, err := p.namespace(ctx)
	if err != nil {
		return err
	}
	p.tokens = p.ledger.Tokens(p.owner.NamespacedName)
	restored := p.tenure == ownerless && p.holdsLiveToken()
	for i := range p.tokens {
		t := &p.tokens[i]
		if t.UID != p.owner.UID && (restored || t.Origin == ledger.Restored && p.tenure != predecessor) {
			t.UID = p.owner.UID
		}
		deleted := t.UID != p.owner.UID && (t.Origin != ledger.Unknown || p.tenure == predecessor)
		switch state := p.credential.Spec.State; {
		case t.Status == statuslist.Revoked:
		case deleted || state == v1alpha1.StateRevoked || !p.stillGranted(t, namespace):
			t.Status = statuslist.Revoked
		case state == v1alpha1.StateSuspended:
			t.Status = statuslist.Suspended
		case t.UID == p.owner.UID:
			t.Status = statuslist.Valid
		}
	}
	return p.ledger.Update(ctx, p.tokens)
}

// stillGranted judges a token by what it says, which the spec may no longer do. If
// its grant's rule has changed, only claims that are still at hand can pass.
func (p *credentialPass) stillGranted(t *ledger.Token, namespace grant.Namespace) bool {
	issuer := p.issuer
	if t.IssuerKey != p.keyName {
		issuer = p.issuers.get(t.IssuerKey)
	}
	if issuer == nil || issuer.grants == nil || issuer.grants.Upholds(namespace, t.Terms) {
		return true
	}
	if t.IssuerKey != p.keyName || p.terms == nil || t.Content != p.content() {
		return false
	}
	t.Terms = *p.terms
	return true
}

// content returns the name of what the Secret's tokens say, if the request still
// asks for just that.
func (p *credentialPass) content() string {
	if !p.matchesRequest() || p.receipt.Entry() == nil {
		return ""
	}
	return p.receipt.Entry().Content
}

// holdsLiveToken reports whether the receipt's tokens are on record for this name,
// and unrevoked.
func (p *credentialPass) holdsLiveToken() bool {
	if p.receipt == nil {
		return false
	}
	entry := p.receipt.Entry()
	return entry == nil || slices.ContainsFunc(p.tokens, func(t ledger.Token) bool {
		return t.IssuerKey == p.receipt.Key() && t.List == entry.List && slices.Equal(t.Indices, entry.Indices) && t.Status != statuslist.Revoked
	})
}
