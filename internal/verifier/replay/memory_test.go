package replay

import (
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func newUse(clock *testissuer.Clock, nonce string) Use {
	return Use{Namespace: "shop", Audience: "a", Holder: "h", Nonce: nonce, IssuedAt: clock.Now(), Window: 90 * time.Second}
}

func expect(t *testing.T, store Store, use Use, want error) {
	t.Helper()
	if err := store.Spend(t.Context(), use); !errors.Is(err, want) {
		t.Fatalf("%+v: got %v, want %v", use, err, want)
	}
}

func TestMemoryRefusesBindingsFromBeforeItsStart(t *testing.T) {
	clock := testissuer.NewClock()
	early, onTime := newUse(clock, "early"), newUse(clock, "on time")
	early.IssuedAt = early.IssuedAt.Add(-time.Millisecond)
	clock.Advance(700 * time.Millisecond)
	store := NewMemory(10, clock.Now)
	expect(t, store, early, ErrForgotten)
	expect(t, store, onTime, nil)
}

func TestAFullMemoryRefusesAndLeavesRoomForOthers(t *testing.T) {
	clock := testissuer.NewClock()
	store := NewMemory(100, clock.Now)
	for _, share := range []struct {
		namespace string
		records   int
	}{{"shop", 80}, {"second", 16}, {"third", 4}, {"fourth", 0}} {
		for i := range share.records + 1 {
			use := newUse(clock, strconv.Itoa(i))
			use.Namespace = share.namespace
			if i < share.records {
				expect(t, store, use, nil)
			} else {
				expect(t, store, use, sdjwt.Unavailable)
			}
		}
	}
	expect(t, store, newUse(clock, "0"), ErrUsed)

	clock.Advance(3 * MaxWindow)
	expect(t, store, newUse(clock, "new"), nil)
	if len(store.seen) != 1 || len(store.expiring) != 1 || store.room.Held("shop") != 1 || store.room.Held("second") != 0 || len(store.scopes) != 1 {
		t.Errorf("old records are left: %+v", store)
	}
}
