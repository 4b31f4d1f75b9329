package controllers

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/internal/webhookcert"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A podIssuer signs for the pods' endpoint what the SDCredentials' reconciler has offered.
type podIssuer struct {
	*operator
	keys        *keyReconciler
	certificate *webhookcert.Direct
	rights      podRights
	issued      *prometheus.CounterVec
	offers      sync.Map // *slot, by SDCredential
	signing     sync.Map // *semaphore.Weighted, by key store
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

// The reconciler is behind after a change, or a change of leader. A request waits this long for it.
const (
	offerWait      = 5 * time.Second
	firstOfferPoll = 20 * time.Millisecond
	maxOfferPoll   = 500 * time.Millisecond
)

// keyStorePods is how many pods' tokens are signed at once in one key store, so that a large
// rollout does not make it throttle.
const keyStorePods = 16

var errNotOffered = errors.New("the controller has yet to take up the SDCredential as it is now")

// Issue waits for an offer that fits the object, and signs that.
func (p *podIssuer) Issue(ctx context.Context, credential *v1alpha1.SDCredential, pod issuance.Pod, keys []sdjwt.PublicKey) (*vci.CredentialResponse, error) {
	name, deadline := client.ObjectKeyFromObject(credential), time.Now().Add(offerWait)
	for pause := firstOfferPoll; time.Now().Before(deadline) && ctx.Err() == nil; pause = min(2*pause, maxOfferPoll) {
		response, err := p.issue(ctx, credential, pod, keys)
		if !errors.Is(err, errNotOffered) && !errors.Is(err, errKeyChanged) && !errors.Is(err, ledger.ErrStopped) {
			return response, err
		}
		// The endpoint has checked the pod against this version's account, and the keys against its batch.
		latest, err := p.Describe(ctx, name)
		if err != nil || latest == nil || latest.UID != credential.UID ||
			latest.Spec.ServiceAccountName != credential.Spec.ServiceAccountName || int(latest.Spec.BatchSize) < len(keys) {
			break
		}
		if credential = latest; pause == firstOfferPoll {
			p.credentialQueue.Soon(name)
		}
		time.Sleep(pause)
	}
	return nil, &vci.Error{Code: vci.TemporarilyUnavailable, Description: errNotOffered.Error() + ", or another install manages its IssuerKey"}
}

func (p *podIssuer) issue(ctx context.Context, credential *v1alpha1.SDCredential, pod issuance.Pod, keys []sdjwt.PublicKey) (*vci.CredentialResponse, error) {
	s, o := p.offerFor(credential)
	switch {
	case o == nil:
		return nil, errNotOffered
	case o.Fault != nil:
		return nil, refusalFor(o.Fault)
	case !o.judge.settings.HasStatus && !issuer.OffersUnlisted(credential):
		return nil, errNotOffered
	}

	name := client.ObjectKeyFromObject(credential)
	tokens, err := p.sign(ctx, name, s, o, pod, keys)
	if ctx.Err() != nil || needsNewLook(err) || errors.Is(err, ledger.ErrStopped) {
		return nil, errors.Join(err, ctx.Err())
	}
	failure, _ := triage(err)
	if p.noteOutcome(name, s, failure); err != nil {
		return nil, refusalFor(failure)
	}
	if _, latest := p.offerFor(credential); latest == nil || latest.Fault != nil || ledger.EpochOf(latest.Content) != ledger.EpochOf(o.Content) { // it has ended meanwhile
		return nil, errNotOffered
	}

	p.issued.WithLabelValues(name.Namespace).Inc()
	log.FromContext(ctx).Info("Issued to a pod", "SDCredential", name.String(), "pod", pod.Name, "tokens", len(tokens))
	response := &vci.CredentialResponse{RenewBefore: int64(o.Request.RenewBefore / time.Second)}
	for _, token := range tokens {
		response.Credentials = append(response.Credentials, vci.Credential{Credential: token})
	}
	return response, nil
}

// sign takes stored status entries first, so that every token that leaves can be stopped.
func (p *podIssuer) sign(ctx context.Context, name types.NamespacedName, s *slot, o *offer, pod issuance.Pod, keys []sdjwt.PublicKey) ([]string, error) {
	if err := o.Request.CheckPod(pod); err != nil {
		return nil, issuer.Faultf(v1alpha1.ReasonInvalidSpec, "%v", err)
	}
	if o.judge.store != "" { // so that few hold entries while they wait for a store that may fail them
		if err := s.signing.Acquire(ctx, 1); err != nil {
			return nil, err
		}
		defer s.signing.Release(1)
	}
	key, now, err := p.keys.signerFor(ctx, o.key, o.Request.Duration)
	if err != nil {
		return nil, err
	}
	if key.uid != o.judge.uid || key.generation != o.judge.generation {
		return nil, errKeyChanged
	}
	var statuses []sdjwt.StatusReference
	if key.settings.HasStatus {
		_, expiresAt := o.Request.Validity(now)
		statuses, err = s.entries.Take(ctx, ledger.Order{
			Key: o.key, Owner: ledger.Owner{NamespacedName: name, UID: o.uid}, Count: len(keys),
			Entry: ledger.Entry{ExpiresAt: expiresAt.Unix(), Content: o.Content, Terms: o.Terms},
		})
		if err != nil {
			return nil, asQuota(err)
		}
	}
	if key.store != "" {
		places := p.placesAt(key.store)
		if err := places.Acquire(ctx, 1); err != nil {
			s.entries.Return(statuses)
			return nil, err
		}
		defer places.Release(1)
	}
	tokens, err := o.Request.SignForPod(key.signer, key.published, now, pod, keys, statuses)
	if err != nil {
		s.entries.Return(statuses)
		return nil, p.signingFault(name, o.key, err)
	}
	return tokens, nil
}

func (p *podIssuer) placesAt(store string) *semaphore.Weighted {
	places, _ := p.signing.LoadOrStore(store, semaphore.NewWeighted(keyStorePods))
	return places.(*semaphore.Weighted)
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
