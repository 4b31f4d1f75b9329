package ledger

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A store keeps StatusLists as an API server does. With its luck, a write is refused or its answer is lost.
type store struct {
	client.Client
	lists   map[types.NamespacedName]*v1alpha1.StatusList
	decoded map[string]*statuslist.List
	version int
	luck    func() (lands, heard bool)
}

var resource = schema.GroupResource{Resource: "statuslists"}

func (s *store) Get(_ context.Context, name types.NamespacedName, into client.Object, _ ...client.GetOption) error {
	if s.lists[name] == nil {
		return apierrors.NewNotFound(resource, name.Name)
	}
	s.lists[name].DeepCopyInto(into.(*v1alpha1.StatusList))
	return nil
}

func (s *store) List(_ context.Context, into client.ObjectList, _ ...client.ListOption) error {
	all := into.(*v1alpha1.StatusListList)
	for _, list := range s.lists {
		all.Items = append(all.Items, *list.DeepCopy())
	}
	return nil
}

func (s *store) Create(ctx context.Context, object client.Object, _ ...client.CreateOption) error {
	return s.Update(ctx, object)
}

func (s *store) Update(_ context.Context, object client.Object, _ ...client.UpdateOption) error {
	name, list := client.ObjectKeyFromObject(object), object.(*v1alpha1.StatusList)
	if cmp.Or(s.lists[name], new(v1alpha1.StatusList)).ResourceVersion != list.ResourceVersion {
		return apierrors.NewConflict(resource, name.Name, nil)
	}
	lands, heard := s.luck()
	if lands {
		s.version++
		list.ResourceVersion, list.UID = fmt.Sprint(s.version), cmp.Or(list.UID, types.UID(fmt.Sprint(s.version)))
		list.ManagedFields = []metav1.ManagedFieldsEntry{{Time: new(metav1.Now())}}
		s.lists[name] = list.DeepCopy()
	}
	if !lands || !heard {
		return errors.New("no answer")
	}
	return nil
}

func (s *store) Delete(_ context.Context, object client.Object, _ ...client.DeleteOption) error {
	delete(s.lists, client.ObjectKeyFromObject(object))
	return nil
}

// status returns what a verifier would read.
func (s *store) status(entry sdjwt.StatusReference) (_ statuslist.Status, listed bool) {
	for _, list := range s.lists {
		if list.Spec.URI != entry.URI {
			continue
		}
		if s.decoded[list.Spec.Statuses] == nil {
			s.decoded[list.Spec.Statuses], _ = statusesOf(&list.Spec) // the ledger writes none that is damaged
		}
		return s.decoded[list.Spec.Statuses].Get(entry.Index), true
	}
	return statuslist.Revoked, false
}

// A model is one process's ledger over a store. It runs in a synctest bubble, whose clock is its own.
type model struct {
	*testing.T
	*Ledger
	store      *store
	key        Key
	dispensers map[string]*Dispenser
	skew       time.Duration // of the process's clock
}

var keyName = types.NamespacedName{Namespace: "platform", Name: "corp"}

func newModel(t *testing.T, namespaceCap int) *model {
	signer, err := sdjwt.GenerateKey(sdjwt.ES256)
	if err != nil {
		t.Fatal(err)
	}
	m := &model{T: t, key: Key{Management: Managed, UID: "key", Signer: signer}}
	m.store = &store{lists: map[types.NamespacedName]*v1alpha1.StatusList{}, decoded: map[string]*statuslist.List{}, luck: func() (bool, bool) { return true, true }}
	ignore := func(types.NamespacedName) {}
	m.Ledger = &Ledger{Options: Options{
		Client: m.store, Live: m.store, ListCapacity: 16, NamespaceCap: namespaceCap,
		Now: func() time.Time { return time.Now().Add(m.skew) },
		Key: func(types.NamespacedName) Key { return m.key }, AllSeen: func(types.NamespacedName) bool { return true },
		ListChanged: ignore, OwnerChanged: ignore, OwnerServed: ignore,
	}}
	m.restart()
	return m
}

func (m *model) restart() {
	m.Ledger, m.dispensers = New(m.Options), map[string]*Dispenser{}
	if err := m.Load(m.Context()); err != nil {
		m.Fatal(err)
	}
}

// maintain lets every backoff pass, and gives each list its turn.
func (m *model) maintain() {
	time.Sleep(30 * time.Second)
	for _, name := range slices.Collect(maps.Keys(m.lists)) {
		if _, err := m.Maintain(m.Context(), name, func() error { return nil }); err != nil {
			m.Fatal(err)
		}
	}
}

func ownerOf(name string) Owner {
	return Owner{types.NamespacedName{Namespace: "shop", Name: name}, types.UID(name)}
}

func (m *model) order(owner string, count int, duration time.Duration) Order {
	return Order{Key: keyName, Owner: ownerOf(owner), Count: count, Entry: Entry{ExpiresAt: time.Now().Add(duration).Unix()}}
}

func (m *model) fetch(owner string, duration time.Duration) ([]sdjwt.StatusReference, error) {
	m.dispensers[owner] = cmp.Or(m.dispensers[owner], m.NewDispenser())
	return m.dispensers[owner].Take(m.order(owner, 1, duration))
}

// fetchStored tries again after the write that a new block needs.
func (m *model) fetchStored(owner string) ([]sdjwt.StatusReference, error) {
	entries, err := m.fetch(owner, 24*time.Hour)
	if errors.Is(err, ErrNotStored) {
		m.maintain()
		return m.fetch(owner, 24*time.Hour)
	}
	return entries, err
}

// issue takes one step towards a Secret's token, and returns its entries once they may be signed.
func (m *model) issue(owner string) ([]sdjwt.StatusReference, error) {
	for _, t := range m.Tokens(ownerOf(owner).NamespacedName) {
		if t.Reservation != nil && t.Stored && t.Status == statuslist.Valid {
			return t.References(), m.Admit(m.Context(), keyName, ownerOf(owner), []Entry{t.Entry})
		}
	}
	return nil, m.Reserve(m.order(owner, 2, 24*time.Hour), Reservation{At: time.Now()})
}

func TestRandomHistoriesUseNoEntryTwiceAndLoseNoRecord(t *testing.T) {
	handedOut, revocations := 0, 0
	for seed := range uint64(10) {
		synctest.Test(t, func(t *testing.T) {
			m, random := newModel(t, 1000), rand.New(rand.NewPCG(seed, 0))
			healthy := m.store.luck
			m.store.luck = func() (bool, bool) { return random.IntN(6) > 0, random.IntN(6) > 0 }
			holders, deleted, revoked := map[sdjwt.StatusReference]string{}, map[string]bool{}, map[sdjwt.StatusReference]bool{}
			for step := range 120 {
				var entries []sdjwt.StatusReference
				owner := fmt.Sprint(step/30, "-", random.IntN(3))
				switch n := random.IntN(40); {
				case n < 12:
					m.maintain()
				case n < 14:
					m.restart()
					for owner := range deleted { // as the reconciler does for an owner that it finds gone
						m.Deleted(ownerOf(owner))
					}
				case n < 16:
					deleted[owner] = true
					m.Deleted(ownerOf(owner))
				case deleted[owner]:
				case n < 28:
					entries, _ = m.fetch(owner, 24*time.Hour) // a failure hands out nothing
				default:
					entries, _ = m.issue(owner)
				}
				for _, entry := range entries {
					if status, _ := m.store.status(entry); status != statuslist.Valid || holders[entry] != "" {
						t.Fatalf("seed %d: %v is handed out with the status %d, and its earlier holder is %q", seed, entry, status, holders[entry])
					}
					holders[entry] = owner
				}
				for entry, owner := range holders {
					status, _ := m.store.status(entry)
					if status == statuslist.Revoked && !deleted[owner] || status != statuslist.Revoked && revoked[entry] {
						t.Fatalf("seed %d, step %d: a token of %s has the status %d", seed, step, owner, status)
					}
					revoked[entry] = status == statuslist.Revoked
				}
			}

			m.store.luck = healthy
			for range 3 {
				m.maintain()
			}
			for entry, owner := range holders {
				if status, _ := m.store.status(entry); (status == statuslist.Revoked) != deleted[owner] {
					t.Fatalf("seed %d: a token of %s ends with the status %d", seed, owner, status)
				} else if handedOut++; deleted[owner] {
					revocations++
				}
			}
		})
	}
	if handedOut < 150 || revocations < 15 {
		t.Errorf("the histories reached only %d tokens and %d revocations", handedOut, revocations)
	}
}

func TestOneOwnerAtTheCapLeavesRoomForOthersAndTheNamespaceStaysBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newModel(t, 40)
		for i, want := range []int{40, 30, 20, 10, 0} {
			got := -1
			var err error
			for ; err == nil; got++ {
				_, err = m.fetchStored(fmt.Sprint(i))
			}
			if _, full := errors.AsType[*CapError](err); !full || got != want {
				t.Errorf("owner %d got %d tokens, and then %v", i, got, err)
			}
		}
	})
}

func TestABlockServesALaterOrderHoweverLongItsWriteTakes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newModel(t, 1000)
		for range 3 {
			if _, err := m.fetch("a", time.Minute); !errors.Is(err, ErrNotStored) {
				t.Fatalf("got %v", err)
			}
			time.Sleep(17 * time.Second)
		}
		m.maintain()
		if _, err := m.fetch("a", time.Minute); err != nil || m.store.version != 1 || len(m.Tokens(ownerOf("a").NamespacedName)) != 1 {
			t.Errorf("got %v after %d writes", err, m.store.version)
		}
	})
}

func TestAListGoesOnlyWhenBothClocksSaySo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newModel(t, 1000)
		entries, err := m.fetchStored("a")
		if err != nil {
			t.Fatal(err)
		}
		m.skew = 48 * time.Hour
		m.maintain()
		if status, listed := m.store.status(entries[0]); !listed || status != statuslist.Valid {
			t.Fatal("a wrong clock has ended the token")
		}
		time.Sleep(26 * time.Hour)
		if m.maintain(); len(m.store.lists)+len(m.byOwner) > 0 {
			t.Error("the list outlasts its tokens")
		}
	})
}

// The stamp on a closed list may be an hour old, and a grace period would last that much longer.
func TestANewProcessLearnsTheServersTimeWhileATokenIsInGrace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newModel(t, 1000)
		if _, err := m.fetchStored("a"); err != nil {
			t.Fatal(err)
		}
		tokens := m.Tokens(ownerOf("a").NamespacedName)
		tokens[0].Status, tokens[0].UngrantedAt = statuslist.Suspended, time.Now().Unix()
		m.Update(tokens)
		for range 3 {
			m.maintain()
			if skew := m.Skew(time.Now()); skew != 0 {
				t.Fatalf("the server's clock seems to be off by %v", skew)
			}
			time.Sleep(5 * time.Minute)
			m.restart()
		}
	})
}

func TestARevocationThatARestoreOfEtcdHasLostIsStoredAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newModel(t, 1000)
		entries, err := m.fetchStored("a")
		if err != nil {
			t.Fatal(err)
		}
		m.maintain()
		snapshot := maps.Clone(m.store.lists)
		m.Deleted(ownerOf("a"))
		m.maintain()
		m.store.lists = snapshot
		m.maintain()
		if status, _ := m.store.status(entries[0]); status != statuslist.Revoked {
			t.Errorf("the status is %d", status)
		}
	})
}

func TestAClockThatIsBehindForAMomentEndsNoRestore(t *testing.T) {
	for _, skews := range [][]time.Duration{{-20 * time.Minute, 0}, {0, -20 * time.Minute, 0}} {
		synctest.Test(t, func(t *testing.T) {
			m := newModel(t, 1000)
			if _, err := m.fetchStored("a"); err != nil {
				t.Fatal(err)
			}
			m.maintain()
			m.key.UID = "restored"
			for _, list := range m.store.lists {
				list.UID, list.ManagedFields = "restored", []metav1.ManagedFieldsEntry{{Time: new(metav1.Now())}}
			}
			m.restart()
			for _, m.skew = range skews {
				m.maintain()
			}
			if !m.Tokens(ownerOf("a").NamespacedName)[0].Restoring {
				t.Errorf("the skews %v have ended the wait for its owner", skews)
			}
		})
	}
}
