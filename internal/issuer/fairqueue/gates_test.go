package fairqueue

import (
	"slices"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/types"
)

func TestAFullGateWakesItsObjectsInTurnAndStopsNoOther(t *testing.T) {
	var woken []string
	gates := NewGates(1, func(object types.NamespacedName) { woken = append(woken, object.String()) })
	object := func(text string) types.NamespacedName {
		namespace, name, _ := strings.Cut(text, "/")
		return types.NamespacedName{Namespace: namespace, Name: name}
	}
	for i, name := range []string{"a/1", "a/2", "a/3", "a/2", "b/1", "b/moved"} {
		if gates.Enter("vault", object(name)) != (i == 0) {
			t.Fatalf("%s got the wrong answer", name)
		}
	}
	if !gates.Enter("aws", object("b/moved")) {
		t.Fatal("one gate stops another")
	}
	gates.Leave(object("a/3")) // it has no place
	gates.Leave(object("a/1"))
	if gates.Enter("vault", object("a/3")) || !gates.Enter("vault", object("a/2")) {
		t.Fatal("the place was not kept for the object that was woken")
	}
	for _, name := range []string{"a/2", "b/1", "a/3"} { // the last two no longer need theirs
		gates.Leave(object(name))
	}
	if !slices.Equal(woken, []string{"a/2", "b/1", "a/3"}) || !gates.Enter("vault", object("c/1")) {
		t.Errorf("woken: %v", woken)
	}
}
