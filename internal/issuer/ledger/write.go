package ledger

import (
	"context"
	"errors"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

// signRetry is when a list is tried again that its key failed to sign. The key's store has the backoff.
const signRetry = 10 * time.Second

// save writes a list if it has changes or its signature is due, and its pace allows.
func (l *Ledger) save(ctx context.Context, s *list, key Key, outcome *Outcome) {
	now := l.Now()
	l.mu.Lock()
	if wait := s.pace.wait(); wait > 0 || s.dormant(key, now) {
		outcome.Retry = max(wait, 0)
		l.mu.Unlock()
		return
	}
	d, changed := s.draft(), s.changes > s.saved || s.damaged || !s.exists()
	s.pace.urgent = false
	clockWanted := !l.server.current && l.ServerNow == nil && s.inGrace() // only a write shows when that ends
	l.mu.Unlock()

	// A list that cannot be signed is stored all the same: its unsigned statuses carry
	// revocations to this cluster's verifiers.
	if key.Signer != nil && (clockWanted || !wellSigned(&d.Spec, key.Signer, now)) {
		if err := sign(&d.Spec, key.Signer, now); err != nil {
			outcome.Failure, outcome.Retry = fmt.Errorf("signing the status list %s: %w", s.name, err), signRetry
		} else {
			changed = true
		}
	}
	if !changed { // a write that seemed to fail may have been stored
		l.mu.Lock()
		defer l.mu.Unlock()
		s.pace.recovered()
		return
	}
	object, err := l.write(ctx, d)
	if apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) || apierrors.IsNotFound(err) && d.UID != "" {
		if err = l.reload(ctx, s.name); err == nil {
			l.mu.Lock()
			s.pace.last, outcome.Retry = time.Now(), urgentGap
			l.mu.Unlock()
			return
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		l.failed(s, err, outcome)
		return
	}
	l.wrote(s, d, object, outcome)
}

// write stores a draft, and returns what the API server made of it.
func (l *Ledger) write(ctx context.Context, d *draft) (_ *v1alpha1.StatusList, err error) {
	if d.Spec.Token == "" && d.UID == "" {
		return nil, errors.New("creating a status list: its IssuerKey cannot sign")
	}
	if d.Spec.Records, err = d.records.encode(); err != nil {
		return nil, err
	}
	object, doing := d.DeepCopy(), "writing the status list "+d.Name
	if d.UID == "" {
		doing, err = "creating a status list", l.Client.Create(ctx, object)
	} else {
		err = l.Client.Update(ctx, object)
	}
	if err == nil && !equality.Semantic.DeepEqual(object.Spec, d.Spec) {
		err = errors.New("an admission rule changed its spec; exempt StatusLists from that rule")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", doing, err)
	}
	return object, nil
}

func (l *Ledger) wrote(s *list, d *draft, object *v1alpha1.StatusList, outcome *Outcome) {
	before, created, wasBehind := s.saved, !s.exists(), s.signed != nil
	s.pace.attempted(nil)
	s.note(object)
	if d.sealed != nil {
		s.takeRevocations(d.sealed)
		s.sealing = false
	}
	if object.ResourceVersion != d.ResourceVersion || !l.server.current { // a write that changes nothing gets no stamp
		l.server.see(&object.ObjectMeta, true)
	}
	s.saved, s.damaged, outcome.Contested = d.changes, false, fights.Slows(s.pace.fights, time.Now())
	if wasBehind && s.signed == nil {
		l.wakeOwners(s)
	}
	for _, r := range s.records {
		if created || r.changed > before && r.stored() {
			if r.reservation != nil && r.reservation.Background {
				l.OwnerChanged(r.owner.NamespacedName)
			} else {
				l.OwnerServed(r.owner.NamespacedName)
			}
			outcome.Ungranted = outcome.Ungranted || r.UngrantedAt != 0
		}
	}
	if created { // its UID was not known before
		s.ownUID = object.UID
		s.changes++
	}
	if s.changes > s.saved {
		outcome.Retry = max(s.pace.wait(), time.Millisecond)
	}
}

// failed backs off. Those who wait hear of the first failure, and not of each.
func (l *Ledger) failed(s *list, err error, outcome *Outcome) {
	first := s.pace.failure == nil
	s.pace.attempted(err)
	outcome.Failure, outcome.Retry = err, s.pace.wait()
	for _, r := range s.records {
		if first && !r.stored() {
			l.OwnerServed(r.owner.NamespacedName)
		}
	}
}

// discard deletes a list. It stays in memory until [Ledger.prune] is sure of the time.
func (l *Ledger) discard(ctx context.Context, s *list, outcome *Outcome) {
	l.mu.Lock()
	object, wait := &v1alpha1.StatusList{ObjectMeta: *s.meta.DeepCopy()}, s.pace.wait()
	l.mu.Unlock()
	if object.UID == "" || object.DeletionTimestamp != nil {
		return
	}
	if wait > 0 {
		outcome.Retry = wait
		return
	}
	err := l.Client.Delete(ctx, object, client.Preconditions{UID: &object.UID, ResourceVersion: &object.ResourceVersion})

	l.mu.Lock()
	defer l.mu.Unlock()
	if client.IgnoreNotFound(err) != nil {
		l.failed(s, fmt.Errorf("deleting the status list %s: %w", s.name, err), outcome)
		return
	}
	s.pace.attempted(nil)
	s.meta = metav1.ObjectMeta{}
	l.wakeOwners(s)
}
