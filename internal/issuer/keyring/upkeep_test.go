package keyring_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// rotate asks for a rotation, and takes the steps that follow its publication.
func rotate(t *testing.T, ring *keyring.Ring, request string, after time.Duration) *keyring.Ring {
	for range 2 {
		ring = step(t, ring, keyring.Wanted{Rotate: request, Longest: time.Hour, Listed: ring.Published(start.Add(after))}, after)
	}
	return ring
}

func TestEndlessRequestsDoNotGrowTheRingWithoutBound(t *testing.T) {
	ring := first(t, keyring.Wanted{Longest: time.Hour})
	for i := range 2 * keyring.MaxPublished {
		ring = rotate(t, ring, fmt.Sprint(i%2), 0)
	}
	if len(ring.Keys) != keyring.MaxPublished || !ring.Crowded(keyring.Wanted{Algorithm: sdjwt.ES256, Rotate: "new"}, start) {
		t.Fatalf("%d keys", len(ring.Keys))
	}
	if ring = step(t, ring, keyring.Wanted{Every: time.Minute}, time.Minute); ring.At(keyring.Next) == nil {
		t.Error("the schedule is held up too")
	}
	ring = step(t, ring, keyring.Wanted{}, 2*time.Hour)
	if published := len(ring.Published(start.Add(2 * time.Hour))); published != 2 || len(ring.Keys) != 2+16 {
		t.Errorf("%d of %d keys are published", published, len(ring.Keys))
	}
}

func TestARingPrecedesOnlyItsOwnLaterStates(t *testing.T) {
	states := []*keyring.Ring{first(t, keyring.Wanted{})}
	then := func(w keyring.Wanted, after time.Duration) {
		last, err := keyring.Decode(encode(t, states[len(states)-1]))
		if err != nil {
			t.Fatal(err)
		}
		w.PublishAhead, w.Listed = time.Minute, last.Published(start)
		states = append(states, step(t, last, w, after))
	}
	then(keyring.Wanted{Longest: time.Hour}, 0)
	then(keyring.Wanted{Rotate: "1"}, 0)
	then(keyring.Wanted{}, 0)
	then(keyring.Wanted{}, time.Minute)
	then(keyring.Wanted{Withdraw: []string{states[4].At(keyring.Active).Public.ID}}, time.Minute)
	stranger := first(t, keyring.Wanted{})
	for i, a := range states {
		for j, b := range states {
			if a.Precedes(b) != (i < j) || stranger.Precedes(b) {
				t.Errorf("state %d before state %d: %t", i, j, a.Precedes(b))
			}
		}
	}
}

func TestAKeyThatSignedOnAfterItsRetirementWasStoredIsKeptForThoseTokens(t *testing.T) {
	ring := first(t, keyring.Wanted{Longest: time.Hour})
	old := ring.At(keyring.Active).Public.ID
	ring = step(t, rotate(t, ring, "1", 0), keyring.Wanted{Signing: old, Signed: 2 * time.Hour}, time.Minute)
	if end := start.Add(2*time.Hour + time.Minute); len(ring.Published(end.Add(-time.Second))) != 2 || len(ring.Published(end)) != 1 {
		t.Errorf("it is kept until %v", time.Unix(ring.Keys[0].KeepUntil, 0))
	}
}

func TestAKeyThatMovesIntoAStoreAsItIsLosesItsLocalCopyAndNothingElse(t *testing.T) {
	key, _ := sdjwt.GenerateKey(sdjwt.ES256)
	local := keyring.Wanted{Imports: true, Imported: key}
	ring := first(t, local)
	before := encode(t, ring)

	remote := local
	remote.Remote = &keyring.Remote{Store: "vault", Version: "1", Proof: []byte("one")}
	ring = step(t, ring, remote, 0)
	moved := encode(t, ring)
	if bytes.Contains(moved, []byte(`"d"`)) || !bytes.HasPrefix(moved, []byte(`{"version":2,`)) || len(ring.Keys) != 1 {
		t.Errorf("ring: %s", moved)
	}
	for _, damaged := range []string{strings.Replace(string(moved), `"version":2`, `"version":1`, 1), strings.Replace(string(moved), `"vault"`, `""`, 1)} {
		if _, err := keyring.Decode([]byte(damaged)); err == nil {
			t.Errorf("this opens: %s", damaged)
		}
	}
	remote.Remote = &keyring.Remote{Store: "vault", Version: "1", Proof: []byte("another")}
	if ring = step(t, ring, remote, 0); !bytes.Equal(encode(t, ring), moved) {
		t.Error("a new proof changes the ring")
	}
	if !bytes.Equal(encode(t, step(t, ring, local, 0)), before) {
		t.Error("the ring is not in the first layout again")
	}
}

// If the write of a rotation lands unheard, the old key signs the token that was waiting.
func TestAKeyThatRetiresIsKeptForTheTokenThatWaits(t *testing.T) {
	ring := first(t, keyring.Wanted{})
	old := ring.At(keyring.Active).Public.ID
	ring = step(t, ring, keyring.Wanted{Rotate: "1"}, 0)
	ring = step(t, ring, keyring.Wanted{Rotate: "1", Longest: time.Hour, Listed: ring.Published(start)}, 0)
	if published := ring.Published(start.Add(time.Hour - time.Second)); ring.At(keyring.Active).Public.ID == old || published[0].ID != old {
		t.Errorf("%d keys are published, and the active one is %s", len(published), ring.At(keyring.Active).Public.ID)
	}
}
