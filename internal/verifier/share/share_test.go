package share

import (
	"slices"
	"testing"
)

func TestGreedyNamespacesLeaveEachOtherTheirShares(t *testing.T) {
	for guaranteed, want := range map[int][]int{0: {80, 16, 4, 0, 0}, 6: {80, 16, 6, 6, 6}} {
		pool, names := NewPool(100, guaranteed), []string{"a", "b", "c", "d", "e"}
		var got []int
		for _, name := range names {
			taken := 0
			for pool.Take(name, 1) {
				taken++
			}
			got = append(got, taken)
		}
		if !slices.Equal(got, want) {
			t.Errorf("with %d guaranteed they got %v, want %v", guaranteed, got, want)
		}
		for i, name := range names {
			pool.Release(name, got[i])
		}
		if len(pool.held) != 0 || pool.Take("a", 101) || !pool.Take("a", 100) {
			t.Errorf("the pool is not as new: %+v", pool)
		}
	}
}
