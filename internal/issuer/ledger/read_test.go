package ledger

import (
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
)

// A new leader can start from a cache that lacks the old leader's last write.
func TestClosingAStaleCopyOfAListRevokesNoLaterToken(t *testing.T) {
	key, now := Key{Management: Managed, UID: "key"}, time.Unix(1, 0)
	newLedger := func() *Ledger {
		ignore := func(types.NamespacedName) {}
		return New(Options{
			Now: func() time.Time { return now }, ListCapacity: 8, NamespaceCap: 8,
			ListChanged: ignore, OwnerChanged: ignore, Key: func(types.NamespacedName) Key { return key },
		})
	}
	old, keyName := newLedger(), types.NamespacedName{Name: "corp"}
	issue := func(name string) *v1alpha1.StatusList {
		order := Order{Key: keyName, Owner: Owner{NamespacedName: types.NamespacedName{Name: name}}, Entry: Entry{ExpiresAt: 100}, Count: 1}
		err := old.Reserve(order, Reservation{At: now})
		d := old.open[keyName].draft()
		if err == nil {
			d.Spec.Records, err = d.records.encode()
		}
		if err != nil {
			t.Fatal(err)
		}
		d.UID, d.ResourceVersion = "list", name
		return &d.StatusList
	}
	stale, latest := issue("first"), issue("last")

	l := newLedger()
	l.merge(stale)
	s := l.known(types.NamespacedName{Name: stale.Name})
	l.settle(s, key, now)
	l.merge(latest)
	written, err := statuslist.Decode(statuslist.Bits, s.draft().Spec.Statuses)
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"first", "last"} {
		if tokens := l.Tokens(types.NamespacedName{Name: name}); len(tokens) != 1 || written.Get(tokens[0].Indices[0]) != statuslist.Valid {
			t.Errorf("%s: %+v", name, tokens)
		}
	}
	if unused := old.open[keyName].free[0]; written.Get(unused) != statuslist.Revoked {
		t.Error("an entry that is not on record stays valid")
	}
}
