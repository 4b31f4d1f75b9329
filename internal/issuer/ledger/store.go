package ledger

import (
	"context"
	"fmt"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/resourceversion"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func (l *Ledger) known(name types.NamespacedName) *list {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lists[name]
}

// fetch returns a list, from the API server if need be, or nil if it is gone.
func (l *Ledger) fetch(ctx context.Context, name types.NamespacedName) (*list, error) {
	if s := l.known(name); s != nil {
		return s, nil
	}
	l.arriving.Lock()
	defer l.arriving.Unlock()
	var err error
	if l.known(name) == nil {
		err = l.reload(ctx, name)
	}
	return l.known(name), err
}

// Refresh reads a list anew, unless the ledger has seen this version of it. An
// empty version says that the list may be gone.
func (l *Ledger) Refresh(ctx context.Context, name types.NamespacedName, version string) error {
	s, err := l.fetch(ctx, name)
	if s == nil {
		return err
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	if order, err := resourceversion.CompareResourceVersion(version, s.meta.ResourceVersion); err == nil && order <= 0 {
		return nil
	}
	return l.reload(ctx, name)
}

// reload needs the list's writing lock, or arriving for a list that is not known.
func (l *Ledger) reload(ctx context.Context, name types.NamespacedName) error {
	object := new(v1alpha1.StatusList)
	err := l.Reader.Get(ctx, name, object)
	if err == nil {
		l.merge(object)
	} else if apierrors.IsNotFound(err) {
		l.forget(name)
	}
	return client.IgnoreNotFound(err)
}

func (l *Ledger) forget(name types.NamespacedName) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s := l.lists[name]; s != nil {
		l.close(s)
		l.wakeOwners(s)
		for _, r := range s.records {
			l.remove(r)
		}
		delete(l.lists, name)
	}
}

// merge takes in a stored list. What either side has revoked stays revoked, and
// what either has recorded stays recorded.
func (l *Ledger) merge(object *v1alpha1.StatusList) {
	name, spec := client.ObjectKeyFromObject(object), &object.Spec
	if spec.Version != Version {
		l.forget(name) // a later release's; its tokens are issued anew
		return
	}
	records, recordsErr := decodeRecords(spec.Records)
	theirs, statusesErr := statuslist.Decode(statuslist.Bits, spec.Statuses)

	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.lists[name]
	if s != nil && s.meta.ResourceVersion == object.ResourceVersion {
		return
	}
	if s == nil {
		if statusesErr != nil {
			theirs = allRevoked(2 * l.ListCapacity)
		}
		s = &list{
			name: name, key: types.NamespacedName{Namespace: name.Namespace, Name: spec.IssuerKeyName}, keyUID: spec.IssuerKeyUID,
			uri: spec.URI, statuses: theirs, records: map[int]*record{}, closed: spec.Closed && recordsErr == nil,
		}
		l.lists[name] = s
	} else {
		s.changes++ // their version may lack something of ours
		if spec.Closed {
			l.close(s)
		}
		if statusesErr == nil {
			s.takeRevocations(theirs)
		}
	}
	for _, stored := range records.Tokens {
		if s.holds(stored.Indices) && s.records[stored.Indices[0]] == nil {
			l.add(s, stored.owner(), stored.Entry).saved = true
		}
	}
	s.lastExpiry = max(s.lastExpiry, records.LastExpiry)
	s.stored(object)
	l.ListChanged(name)
	l.wakeOwners(s)
}

func allRevoked(entries int) *statuslist.List {
	statuses := statuslist.New(entries)
	for i := range statuses.Len() {
		statuses.Set(i, statuslist.Revoked)
	}
	return statuses
}

func (s *list) takeRevocations(theirs *statuslist.List) {
	for i := range min(theirs.Len(), s.statuses.Len()) {
		if theirs.Get(i) == statuslist.Revoked {
			s.statuses.Set(i, statuslist.Revoked)
		}
	}
}

// save writes a list if it has changes or its signature is due. Callers that wait
// for the lock find their changes written with those of the others.
func (l *Ledger) save(ctx context.Context, s *list) error {
	l.mu.Lock()
	wanted := s.changes
	l.mu.Unlock()
	s.writing.Lock()
	defer s.writing.Unlock()

	err := l.write(ctx, s, wanted)
	if apierrors.IsConflict(err) || apierrors.IsNotFound(err) {
		if err = l.reload(ctx, s.name); err == nil {
			err = l.write(ctx, s, wanted)
		}
	}
	if err != nil {
		l.ListChanged(s.name)
		return fmt.Errorf("writing the status list %s: %w", s.name, err)
	}
	return nil
}

func (l *Ledger) write(ctx context.Context, s *list, wanted uint64) error {
	var signer *sdjwt.PrivateKey
	if key := l.Key(s.key); key != nil {
		signer = key.Signer
	}
	now := l.Now()
	l.mu.Lock()
	if l.lists[s.name] != s || s.saved >= wanted && !s.signed.due(signer, now) {
		l.mu.Unlock()
		return nil
	}
	d := s.draft()
	l.mu.Unlock()

	object, err := d.object(signer, now)
	if err == nil {
		err = l.Writer.Update(ctx, object)
	}
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	s.stored(object)
	s.saved = d.changes
	for _, r := range d.included {
		r.saved = true
	}
	return nil
}
