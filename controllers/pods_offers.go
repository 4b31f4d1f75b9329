package controllers

import (
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

// A slot is what an SDCredential's reconciler and the endpoint tell each other.
type slot struct {
	offer   atomic.Pointer[offer]
	failure atomic.Pointer[podFailure]
	entries *ledger.Dispenser
	signing *semaphore.Weighted // for a key in a store
}

// An offer is a [issuer.Offer] with what it was made from.
type offer struct {
	*issuer.Offer
	uid        types.UID
	generation int64
	key        types.NamespacedName
	judge      *keyState // whose grants allowed it
}

type podFailure struct {
	fault *issuer.Fault
	at    time.Time
}

// failureMemory is how long Ready tells of a failed fetch if no pod tries again.
const failureMemory = time.Minute

func (s *slot) recentFailure(now time.Time) *issuer.Fault {
	if failure := s.failure.Load(); failure != nil && now.Sub(failure.at) < failureMemory {
		return failure.fault
	}
	return nil
}

func (p *podIssuer) slotOf(name types.NamespacedName) *slot {
	value, ok := p.offers.Load(name)
	if !ok {
		value, _ = p.offers.LoadOrStore(name, &slot{entries: p.ledger.NewDispenser(), signing: semaphore.NewWeighted(keyStorePods)})
	}
	return value.(*slot)
}

// publish tells the endpoint what an SDCredential's pods may fetch from now on.
func (p *podIssuer) publish(f *issuer.Facts, decided *issuer.Offer, judge *keyState) {
	if decided == nil {
		p.offers.Delete(f.Name)
		return
	}
	p.slotOf(f.Name).offer.Store(&offer{decided, f.Credential.UID, f.Credential.Generation, f.Key.Name, judge})
}

// offerFor returns nil unless the reconciler has seen this version of an object.
func (p *podIssuer) offerFor(credential *v1alpha1.SDCredential) (*slot, *offer) {
	value, _ := p.offers.Load(nameIn(credential.Namespace, credential.Name))
	s, _ := value.(*slot)
	if s == nil {
		return nil, nil
	}
	if o := s.offer.Load(); o != nil && o.uid == credential.UID && o.generation == credential.Generation {
		return s, o
	}
	return nil, nil
}

// noteOutcome lets Ready follow a fetch, and costs a pass only if that changes it.
func (p *podIssuer) noteOutcome(name types.NamespacedName, s *slot, fault *issuer.Fault) {
	now := p.Now()
	before := s.recentFailure(now)
	if fault != nil {
		s.failure.Store(&podFailure{fault, now})
	} else if s.failure.Swap(nil) == nil {
		return
	}
	if fault == nil || before == nil || before.Reason != fault.Reason {
		p.credentialQueue.Later(name)
	}
}
