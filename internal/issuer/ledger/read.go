package ledger

import (
	"context"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/resourceversion"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
)

// Load reads all lists, unless that is done. It must pass before any other call.
func (l *Ledger) Load(ctx context.Context) error {
	if l.loaded.Load() {
		return nil
	}
	var lists v1alpha1.StatusListList
	if err := l.Client.List(ctx, &lists, client.UnsafeDisableDeepCopy); err != nil {
		return err
	}
	l.loading.Do(func() {
		for i := range lists.Items {
			l.merge(&lists.Items[i])
		}
		l.loaded.Store(true)
	})
	return nil
}

func (l *Ledger) known(name types.NamespacedName) *list {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lists[name]
}

// storedMeta is zero for a list that is not known to be stored.
func (l *Ledger) storedMeta(name types.NamespacedName) metav1.ObjectMeta {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s := l.lists[name]; s != nil {
		return s.meta
	}
	return metav1.ObjectMeta{}
}

// refresh takes in what others have done to a list.
func (l *Ledger) refresh(ctx context.Context, name types.NamespacedName) error {
	cached := new(v1alpha1.StatusList)
	err := l.Client.Get(ctx, name, cached)
	if client.IgnoreNotFound(err) != nil {
		return err
	}
	have := l.storedMeta(name)
	if (err == nil) != (have.UID != "") { // it came or went, unless the cache is behind
		return l.reload(ctx, name)
	}
	switch order, _ := resourceversion.CompareResourceVersion(cached.ResourceVersion, have.ResourceVersion); { // 0 if neither exists
	case order > 0:
		l.merge(cached)
	case order < 0: // the cache is behind, or etcd was restored and has lost what was written
		return l.reload(ctx, name)
	}
	return nil
}

// reload reads a list past the cache. One that is gone stays in memory, to come back.
func (l *Ledger) reload(ctx context.Context, name types.NamespacedName) error {
	object := new(v1alpha1.StatusList)
	err := l.Live.Get(ctx, name, object)
	if err == nil && object.ResourceVersion != l.storedMeta(name).ResourceVersion {
		l.merge(object)
	}
	if !apierrors.IsNotFound(err) {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if s := l.lists[name]; s != nil && s.exists() {
		s.meta = metav1.ObjectMeta{}
		s.pace.undone()
		l.wakeOwners(s)
	}
	return nil
}

// merge takes in a stored list. What either side has revoked stays revoked, and what
// either has recorded stays recorded.
func (l *Ledger) merge(object *v1alpha1.StatusList) {
	name, spec := client.ObjectKeyFromObject(object), &object.Spec
	records, recordsErr := decodeRecords(spec.Records)
	theirs, statusesErr := statusesOf(spec)

	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.lists[name]
	if s != nil && s.meta.ResourceVersion == object.ResourceVersion {
		return
	}
	if s != nil && (spec.Version != Version || l.Key(s.key).Management == Foreign) {
		l.forget(s)
		s = nil
	}
	if spec.Version != Version {
		return // a later release's; its tokens are issued anew
	}
	known := s != nil
	if !known {
		if statusesErr != nil {
			theirs = allRevoked(2 * l.ListCapacity)
		}
		s = &list{
			name: name, key: types.NamespacedName{Namespace: name.Namespace, Name: spec.IssuerKeyName}, uri: spec.URI,
			statuses: theirs, records: map[int]*record{}, closed: spec.Closed && recordsErr == nil,
			origin: origin{spec.IssuerKeyUID, records.OwnUID, records.RestoredAt},
		}
		s.partial = !s.closed && records.Version < recordsVersion
		// A list that appears later is being filled by a process beside this one.
		s.inherited = !l.loaded.Load() || s.partial || l.Key(s.key).Management != Managed
		l.lists[name] = s
	} else if statusesErr == nil {
		s.takeRevocations(theirs)
		if spec.Closed {
			l.close(s)
		}
	}
	held := l.takeRecords(s, records.Tokens, theirs)
	s.lastExpiry = max(s.lastExpiry, records.LastExpiry)
	if known {
		s.compare(spec, theirs, held)
	} else {
		s.damaged = s.statuses.Encode() != spec.Statuses
	}
	s.note(object)
	l.server.see(&object.ObjectMeta, false)
	l.ListChanged(name)
	l.wakeOwners(s)
}

// takeRecords adds the records that a list lacks. It returns those that are stored as
// the list has them. statuses are the stored ones, or nil.
func (l *Ledger) takeRecords(s *list, stored []storedRecord, statuses *statuslist.List) (held map[*record]bool) {
	held = make(map[*record]bool, len(stored))
	for _, theirs := range stored {
		if !s.holds(theirs.Indices) {
			continue
		}
		r := s.records[theirs.Indices[0]]
		if r == nil {
			r = l.add(s, theirs.owner(), theirs.Entry)
			r.Hold = theirs.Hold
			if r.status() == statuslist.Revoked && !s.inherited && statuses != nil && statuses.Check(r.Indices[0]) == nil {
				r.Content = "" // it was given up unused, after a write that only seemed to fail
			}
			if r.status() == statuslist.Suspended && r.UngrantedAt == 0 { // the first layout knows no other reason
				r.Paused, theirs.Paused = true, true
			}
		}
		if r.UngrantedAt != 0 && theirs.UngrantedAt != 0 {
			r.UngrantedAt = min(r.UngrantedAt, theirs.UngrantedAt)
		}
		r.ExpiresAt = max(r.ExpiresAt, theirs.ExpiresAt)
		held[r] = r.owner.UID == theirs.UID && r.Rule == theirs.Rule && r.ExpiresAt == theirs.ExpiresAt && r.Hold == theirs.Hold
	}
	return held
}

// compare marks as changed all that another writer's version lacks. statuses is nil if
// theirs are damaged.
func (s *list) compare(spec *v1alpha1.StatusListSpec, statuses *statuslist.List, held map[*record]bool) {
	before := s.changes
	if spec.URI != s.uri || spec.IssuerKeyName != s.key.Name || spec.Closed != s.closed || spec.Statuses != s.statuses.Encode() {
		s.changes++
	}
	for _, r := range s.records {
		if !held[r] || statuses == nil || statuses.Len() != s.statuses.Len() || statuses.Get(r.Indices[0]) != r.status() {
			r.touch()
		}
	}
	if s.changes > before || spec.Token != s.token {
		s.pace.undone()
	}
}

// note remembers the object that the API server holds.
func (s *list) note(object *v1alpha1.StatusList) {
	signedAt, lst := readSigned(object.Spec.Token)
	s.meta, s.token, s.signedAt = *object.ObjectMeta.DeepCopy(), object.Spec.Token, signedAt
	s.meta.ManagedFields, s.signed = nil, nil
	if lst != object.Spec.Statuses {
		s.signed, _ = statuslist.Decode(statuslist.Bits, lst) // a token that cannot be read is signed anew
	}
}
