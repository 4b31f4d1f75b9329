package relay

import (
	"net"
	"net/http"
	"testing"
)

func openOn(t *testing.T, s *connections) *accepted {
	near, far := net.Pipe()
	t.Cleanup(func() { far.Close() })
	return s.add(near)
}

func TestLargeHeadsCostTheOneThatHasWaitedLongestItsPlace(t *testing.T) {
	const limit = 64 << 10
	s := newConnections(limit)
	small, served := openOn(t, s), openOn(t, s)
	s.received(small, freeHeadBytes)
	s.received(served, limit)
	s.moved(served, http.StateActive)
	var large []*accepted
	for range largeHeads + 1 {
		large = append(large, openOn(t, s))
		s.received(large[len(large)-1], freeHeadBytes+limit)
	}
	if small.isGone || served.isGone || !large[0].isGone || large[1].isGone {
		t.Errorf("closed: the small %t, the served %t, the first large %t, the second %t", small.isGone, served.isGone, large[0].isGone, large[1].isGone)
	}
}

func TestSilentConnectionsAreClosedOnlyPastTheLimitAndTheirKeepAlive(t *testing.T) {
	s := newConnections(1)
	old, young := openOn(t, s), openOn(t, s)
	old.since = old.since.Add(-2 * keepAlive)
	for range maxWaiting - 2 {
		openOn(t, s)
	}
	if old.isGone {
		t.Fatal("one was closed within the limit")
	}
	openOn(t, s)
	if openOn(t, s); !old.isGone || young.isGone {
		t.Errorf("closed: the old %t, the young %t", old.isGone, young.isGone)
	}
}
