package controllers

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuerkey"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/internal/webhookcert"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A podIssuer signs for the pods' endpoint what the SDCredentials' reconciler has offered.
type podIssuer struct {
	*operator
	certificate *webhookcert.Direct
	// allowedAt says when the controller was last seen to have the rights to check pods, by namespace.
	allowedAt memory[time.Time]
}

// An offer is a [issuer.Offer] with what it was made from.
type offer struct {
	*issuer.Offer
	uid        types.UID
	generation int64
	key        types.NamespacedName
	judge      *issuerkey.State // whose grants allowed it
}

// publish tells the endpoint what an SDCredential's pods may fetch from now on.
func (p *podIssuer) publish(f *issuer.Facts, plan *issuer.Plan, judge *issuerkey.State) {
	p.remembered.update(f.Name, func(c *credentialRecord) {
		c.offer, c.PodsAccountedFor = nil, c.PodsAccountedFor || plan.PodsAccountedFor
		if plan.Offer != nil {
			c.offer = &offer{plan.Offer, f.Credential.UID, f.Credential.Generation, f.Key.Name, judge}
			c.entries = cmp.Or(c.entries, p.ledger.NewDispenser())
		}
		c.wakeRequests()
	})
}

// offerFor returns nil unless the reconciler has seen this version of an object.
func (p *podIssuer) offerFor(credential *v1alpha1.SDCredential) (*offer, *ledger.Dispenser) {
	c := p.remembered.get(client.ObjectKeyFromObject(credential))
	if c.offer == nil || c.offer.uid != credential.UID || c.offer.generation != credential.Generation {
		return nil, nil
	}
	return c.offer, c.entries
}

// Describe reads from the cache.
func (p *podIssuer) Describe(ctx context.Context, name types.NamespacedName) (*v1alpha1.SDCredential, error) {
	if !p.watches(name.Namespace) {
		return nil, nil
	}
	credential, err := find[v1alpha1.SDCredential](ctx, p.client, name)
	if credential == nil || credential.DeletionTimestamp != nil || credential.Spec.Holder.Binding != v1alpha1.BindingPod {
		return nil, err
	}
	return credential, nil
}

var errNotOffered = errors.New("the controller has yet to take up the SDCredential as it is now, or another install manages its IssuerKey")

// Issue signs what is offered. While the reconciler is behind, or the key or the status list has
// yet to be stored, it waits to be told of a change, until the request's time is up.
func (p *podIssuer) Issue(ctx context.Context, checked *v1alpha1.SDCredential, pod issuance.Pod, keys []sdjwt.PublicKey) (*vci.CredentialResponse, error) {
	name := client.ObjectKeyFromObject(checked)
	askReconciler := sync.OnceFunc(func() { p.credentialQueue.Soon(name) })
	for {
		changed := p.nextChange(name)
		// The endpoint has checked the pod against that version's account, and the keys against its batch.
		credential, err := p.Describe(ctx, name)
		if err != nil || credential == nil || credential.UID != checked.UID ||
			credential.Spec.ServiceAccountName != checked.Spec.ServiceAccountName || int(credential.Spec.BatchSize) < len(keys) {
			p.credentialQueue.Soon(name)
			return nil, &vci.Error{Code: vci.TemporarilyUnavailable, Description: errNotOffered.Error()}
		}
		response, err := p.issue(ctx, credential, pod, keys)
		behind := errors.Is(err, errNotOffered) || needsNewLook(err)
		if behind {
			askReconciler()
		} else if !errors.Is(err, errKeyBusy) && !errors.Is(err, ledger.ErrNotStored) {
			return response, err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			if behind {
				return nil, &vci.Error{Code: vci.TemporarilyUnavailable, Description: errNotOffered.Error()}
			}
			return nil, p.noteOutcome(ctx, name, err)
		}
	}
}

func (p *podIssuer) nextChange(name types.NamespacedName) (changed chan struct{}) {
	p.remembered.update(name, func(c *credentialRecord) {
		c.changed = cmp.Or(c.changed, make(chan struct{}))
		changed = c.changed
	})
	return changed
}

func (p *podIssuer) issue(ctx context.Context, credential *v1alpha1.SDCredential, pod issuance.Pod, keys []sdjwt.PublicKey) (*vci.CredentialResponse, error) {
	o, entries := p.offerFor(credential)
	switch {
	case o == nil:
		return nil, errNotOffered
	case o.Fault != nil:
		return nil, refusalFor(o.Fault)
	case !o.judge.Settings.HasStatus && !issuer.OffersUnlisted(credential):
		return nil, errNotOffered
	}

	name := client.ObjectKeyFromObject(credential)
	tokens, err := p.sign(ctx, name, o, entries, pod, keys)
	if needsNewLook(err) || errors.Is(err, errKeyBusy) || errors.Is(err, ledger.ErrNotStored) {
		return nil, err
	}
	if err := p.noteOutcome(ctx, name, err); err != nil {
		return nil, err
	}
	if latest, _ := p.offerFor(credential); latest == nil || latest.Fault != nil || ledger.EpochOf(latest.Content) != ledger.EpochOf(o.Content) {
		return nil, errNotOffered // it has ended meanwhile
	}

	p.issued.WithLabelValues(name.Namespace).Inc()
	log.FromContext(ctx).Info("Issued to a pod", "SDCredential", name.String(), "pod", pod.Name, "tokens", len(tokens))
	response := &vci.CredentialResponse{RenewBefore: int64(o.Request.RenewBefore / time.Second)}
	for _, token := range tokens {
		response.Credentials = append(response.Credentials, vci.Credential{Credential: token})
	}
	return response, nil
}

// sign takes stored status entries first, so that every token that leaves can be stopped. It waits
// only for its turn at a key store, and holds no entries meanwhile.
func (p *podIssuer) sign(ctx context.Context, name types.NamespacedName, o *offer, entries *ledger.Dispenser, pod issuance.Pod, keys []sdjwt.PublicKey) ([]string, error) {
	if err := o.Request.CheckPod(pod); err != nil {
		return nil, issuer.Faultf(v1alpha1.ReasonInvalidSpec, "%v", err)
	}
	if o.judge.Store != "" {
		leave, err := p.gates.Wait(ctx, o.judge.Store, name.Namespace)
		if err != nil {
			return nil, keyNotReady(o.key, v1alpha1.ReasonKeyStoreUnavailable)
		}
		defer leave()
	}
	key, now, err := p.signerFor(name, o.key, o.judge, o.Request.Duration)
	if err != nil {
		return nil, err
	}
	var statuses []sdjwt.StatusReference
	if key.Settings.HasStatus {
		_, expiresAt := o.Request.Validity(now)
		statuses, err = entries.Take(ledger.Order{
			Key: o.key, Owner: ledger.Owner{NamespacedName: name, UID: o.uid}, Count: len(keys),
			Entry: ledger.Entry{ExpiresAt: expiresAt.Unix(), Content: o.Content, Terms: o.Terms},
		})
		if err != nil {
			return nil, issuer.AsFault(err)
		}
	}
	tokens, err := o.Request.SignForPod(key.Signer, key.Published, now, pod, keys, statuses)
	if err != nil {
		entries.Return(statuses)
		return nil, p.signingFault(name, o.key, err)
	}
	return tokens, nil
}

// A fetchFailure shows in Ready until a fetch succeeds, or for a minute if no pod tries again.
type fetchFailure struct {
	fault *issuer.Fault
	at    time.Time
}

func (f *fetchFailure) recent(now time.Time) *issuer.Fault {
	if f == nil || now.Sub(f.at).Abs() >= time.Minute {
		return nil
	}
	return f.fault
}

// noteOutcome lets Ready follow a fetch, and costs a pass only if that changes it. It returns
// the refusal for the pod, or nil.
func (p *podIssuer) noteOutcome(ctx context.Context, name types.NamespacedName, err error) error {
	if errors.Is(ctx.Err(), context.Canceled) { // the pod has gone, which says nothing about the credential
		return ctx.Err()
	}
	fault, _ := triage(err)
	p.remembered.ifPresent(name, func(c *credentialRecord) {
		before, now := c.failure, p.Now()
		c.failure = nil
		if fault != nil {
			c.failure = &fetchFailure{fault, now}
		}
		if last := before.recent(now); fault == nil && before != nil || fault != nil && (last == nil || last.Reason != fault.Reason) {
			p.credentialQueue.Later(name)
		}
	})
	if fault == nil {
		return nil
	}
	return refusalFor(fault)
}

// refusalFor tells a pod what the SDCredential's condition says.
func refusalFor(fault *issuer.Fault) error {
	refusal := &vci.Error{Code: vci.TemporarilyUnavailable, Description: fault.Error()}
	switch fault.Reason {
	case v1alpha1.ReasonSuspended, v1alpha1.ReasonRevoked, v1alpha1.ReasonNotGranted, v1alpha1.ReasonInvalidSpec, v1alpha1.ReasonQuotaExceeded:
		refusal.Code = vci.RequestDenied
	}
	return refusal
}
