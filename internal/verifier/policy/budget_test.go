package policy

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func heapBytes() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestANamespaceHasRoomForItsOldestRegularExpressions(t *testing.T) {
	const costly = `claims.team == 'shop' || claims.team.matches('^\\p{L}{190}$')`
	f := newFixture(t)
	credential, before := f.corp.Issue(testissuer.Claims()), heapBytes()
	name := func(i int) bundle.Name { return bundle.Name{Namespace: "shop", Name: fmt.Sprint("p", 100-i)} }
	fit := 0
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(60) {
		source := objects.Policy(f.corp.Policy(name(i).Name))
		source.Created, source.Rule = int64(i), costly
		f.Put(source)
		fit = namespaceBudget / f.Get(name(i)).charge.Cost
	}
	if grown := heapBytes() - before; grown > namespaceBudget {
		t.Errorf("the policies take %d MiB", grown>>20)
	}
	expectRoomUpTo := func(from, end int) {
		t.Helper()
		for i := from; i < 60; i++ {
			_, err := f.Get(name(i)).Judge(t.Context(), Request{Presentation: credential.Present()})
			refused := errors.Is(err, sdjwt.PolicyInvalid) && strings.Contains(err.Error(), "budget") && f.Bundle(name(i)).Policy.Fault == BudgetFault
			if i < end && err != nil || i >= end && !refused {
				t.Fatalf("with room for those before %d, %d got %v", end, i, err)
			}
		}
	}
	expectRoomUpTo(0, fit)
	f.expect(f.policy("shop/plain"), credential.Present(), nil)
	f.expect(f.policy("other/p", func(s *spec) { s.Rule = costly }), credential.Present(), nil)
	f.Delete(name(0))
	expectRoomUpTo(1, fit+1)
}
