package fairqueue

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/types"
)

func name(text string) types.NamespacedName {
	namespace, name, _ := strings.Cut(text, "/")
	return types.NamespacedName{Namespace: namespace, Name: name}
}

func expect(t *testing.T, q *Queue, want ...string) {
	t.Helper()
	var got []string
	for q.Len() > 0 {
		item, _ := q.Get()
		q.Done(item)
		got = append(got, item.String())
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestABusyNamespaceDoesNotStarveAnother(t *testing.T) {
	q := New("", 2, time.Now)
	defer q.ShutDown()
	for _, item := range []string{"busy/1", "busy/2", "busy/3", "busy/4"} {
		q.Soon(name(item))
	}
	q.Later(name("quiet/1"))
	q.Soon(name("third/1"))
	q.Later(name("quiet/2"))
	expect(t, q, "busy/1", "quiet/1", "third/1", "busy/2", "quiet/2", "busy/3", "busy/4")
}

func TestBackgroundWorkGoesLastUntilItBecomesUrgent(t *testing.T) {
	q := New("", 2, time.Now)
	defer q.ShutDown()
	q.Later(name("a/rotated"))
	q.Later(name("a/revoked"))
	q.Soon(name("a/new"))
	q.Soon(name("a/revoked"))
	q.Later(name("a/new"))
	q.Soon(name("a/new"))
	expect(t, q, "a/new", "a/revoked", "a/rotated")
}

func TestAlarmsRingAtTheirLatestSetting(t *testing.T) {
	now := time.Unix(100, 0)
	q := New("", 2, func() time.Time { return now })
	defer q.ShutDown()
	q.At(name("a/moved"), time.Unix(101, 0))
	q.At(name("a/cleared"), time.Unix(101, 0))
	q.At(name("a/kept"), time.Unix(102, 0))
	q.At(name("a/moved"), time.Unix(103, 0))
	q.At(name("a/cleared"), time.Time{})
	for _, want := range [][]string{nil, {"a/kept"}, {"a/moved"}, nil} {
		now = now.Add(time.Second)
		q.ring()
		expect(t, q, want...)
	}
}

func TestANamespaceGetsOnlyItsShareOfWorkers(t *testing.T) {
	q := New("", 2, time.Now)
	defer q.ShutDown()
	for _, item := range []string{"hung/1", "hung/2", "hung/3"} {
		q.Soon(name(item))
	}
	first, _ := q.Get()
	q.Get()
	q.Soon(name("other/1"))
	q.Soon(name("other/2"))
	expect(t, q, "other/1", "other/2")
	q.Done(first)
	expect(t, q, "hung/3")
}

func TestAllAlarmsRingWhenTheClockIsSetBack(t *testing.T) {
	now := time.Unix(1000, 0)
	q := New("", 2, func() time.Time { return now })
	defer q.ShutDown()
	q.At(name("a/planned"), time.Unix(2000, 0))
	q.ring()
	expect(t, q)
	now = time.Unix(900, 0)
	q.ring()
	expect(t, q, "a/planned")
}

func TestAnItemThatIsAddedWhileItIsWorkedOnKeepsItsPriority(t *testing.T) {
	q := New("", 2, time.Now)
	defer q.ShutDown()
	q.Soon(name("a/renewed"))
	q.Soon(name("a/revoked"))
	renewed, _ := q.Get()
	revoked, _ := q.Get()
	q.Later(name("a/rotated"))
	q.Later(renewed.NamespacedName)
	q.Soon(revoked.NamespacedName)
	q.Later(revoked.NamespacedName)
	q.Done(renewed)
	q.Done(revoked)
	expect(t, q, "a/revoked", "a/rotated", "a/renewed")
}

func TestNamespacesThatHangLeaveAWorkerForEachOther(t *testing.T) {
	const share = 4
	q, hanging := New("", share, time.Now), 0
	defer q.ShutDown()
	for _, namespace := range strings.Fields("a b c d e f g h") {
		for i := range share {
			q.Soon(name(fmt.Sprint(namespace, "/", i)))
		}
		for ; q.Len() > 0; hanging++ {
			q.Get()
		}
	}
	if hanging != 3*share+5 || hanging >= q.Workers {
		t.Errorf("%d of %d workers hang", hanging, q.Workers)
	}
	q.Soon(name("other/1"))
	expect(t, q, "other/1")
}
