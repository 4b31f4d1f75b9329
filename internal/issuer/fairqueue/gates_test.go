package fairqueue

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFullGateWakesItsObjectsInTurnAndStopsNoOther(t *testing.T) {
	var woken []string
	gates := NewGates(1)
	enter := func(gate, object string) bool {
		return gates.Enter(gate, name(object), func() { woken = append(woken, object) })
	}
	for i, object := range []string{"a/1", "a/2", "a/3", "a/2", "b/1", "b/moved"} {
		if enter("vault", object) != (i == 0) {
			t.Fatalf("%s got the wrong answer", object)
		}
	}
	if !enter("aws", "b/moved") {
		t.Fatal("one gate stops another")
	}
	gates.Leave(name("a/3")) // it has no place
	gates.Leave(name("a/1"))
	if enter("vault", "a/3") || !enter("vault", "a/2") {
		t.Fatal("the place was not kept for the object that was woken")
	}
	for _, object := range []string{"a/2", "b/1", "a/3"} { // the last two no longer need theirs
		gates.Leave(name(object))
	}
	if !slices.Equal(woken, []string{"a/2", "b/1", "a/3"}) || !enter("vault", "c/1") {
		t.Errorf("woken: %v", woken)
	}
}

func TestARequestSharesTheGateAndLeavesNoPlaceTakenWhenItGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gates := NewGates(1)
		gates.Enter("vault", name("a/1"), nil)
		impatient, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := gates.Wait(impatient, "vault", "b"); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("got %v", err)
		}
		time.AfterFunc(time.Second, func() { gates.Leave(name("a/1")) })
		leave, err := gates.Wait(t.Context(), "vault", "c")
		if err != nil || gates.Enter("vault", name("a/2"), func() {}) {
			t.Fatalf("the place is not the request's: %v", err)
		}
		if leave(); !gates.Enter("vault", name("a/2"), nil) {
			t.Error("the place was not passed on")
		}
	})
}

func TestANamespaceWhoseObjectsGetNoWorkerHoldsOnePlace(t *testing.T) {
	gates, woken := NewGates(3), 0
	for i := range 10 {
		gates.Enter("vault", name(fmt.Sprint("hung/", i)), func() { woken++ })
	}
	for i := range 3 {
		gates.Leave(name(fmt.Sprint("hung/", i)))
	}
	if woken != 1 || !gates.Enter("vault", name("other/1"), func() {}) {
		t.Fatalf("%d places are kept for it", woken)
	}
	if !gates.Enter("vault", name("hung/3"), nil) || woken != 2 {
		t.Errorf("once it has a worker again, %d were woken", woken)
	}
}
