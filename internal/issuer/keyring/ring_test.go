package keyring_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var start = time.Unix(1_800_000_000, 0)

// step advances a ring, and returns it as it comes back from its Secret.
func step(t testing.TB, ring *keyring.Ring, w keyring.Wanted, after time.Duration) *keyring.Ring {
	t.Helper()
	w.Algorithm = sdjwt.ES256
	if _, err := ring.Advance(w, start.Add(after)); err != nil {
		t.Fatal(err)
	}
	ring, err := keyring.Decode(encode(t, ring))
	if err != nil {
		t.Fatal(err)
	}
	return ring
}

func encode(t testing.TB, ring *keyring.Ring) []byte {
	t.Helper()
	data, err := ring.Encode()
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func first(t testing.TB, w keyring.Wanted) *keyring.Ring {
	return step(t, keyring.New(sdjwt.FormatVC, "https://issuer.example"), w, 0)
}

func TestPublishAheadCountsFromWhenVerifiersCanSeeTheKey(t *testing.T) {
	ring := first(t, keyring.Wanted{})
	old := ring.At(keyring.Active).Public.ID
	w := keyring.Wanted{Rotate: "1", PublishAhead: time.Minute, Listed: ring.Published(start)}
	ring = step(t, step(t, ring, w, 0), w, time.Hour)
	w.Listed = ring.Published(start)
	ring = step(t, step(t, ring, w, time.Hour), w, time.Hour+time.Minute-time.Second)
	if ring.At(keyring.Active).Public.ID != old {
		t.Fatal("the next key signs early")
	}
	ring = step(t, ring, w, time.Hour+time.Minute)
	if ring.At(keyring.Active).Public.ID == old || bytes.Count(encode(t, ring), []byte(`"d"`)) != 1 {
		t.Error("the next key does not sign, or the old private key is kept")
	}
}

func TestAnImportedKeyThatComesBackAndLeavesKeepsItsTokens(t *testing.T) {
	var keys [2]*sdjwt.PrivateKey
	for i := range keys {
		keys[i], _ = sdjwt.GenerateKey(sdjwt.ES256)
	}
	ring := first(t, keyring.Wanted{Imports: true, Imported: keys[0], Longest: time.Hour})
	for _, w := range []keyring.Wanted{{Imported: keys[1]}, {Imported: keys[1]}, {Imported: keys[0], PublishAhead: time.Hour}, {Imported: keys[1]}} {
		w.Imports, w.Listed = true, ring.Published(start)
		ring = step(t, ring, w, 0)
	}
	published := func(after time.Duration) bool {
		return slices.ContainsFunc(ring.Published(start.Add(after)), func(k sdjwt.PublicKey) bool { return k.ID == keys[0].ID })
	}
	if !published(time.Hour-time.Second) || published(time.Hour) || ring.At(keyring.Active).Public.ID != keys[1].ID {
		t.Errorf("ring: %+v", ring.Keys)
	}
}

func TestWithdrawingAKeyCoversItUnderEveryName(t *testing.T) {
	rsa, _ := sdjwt.GenerateKey(sdjwt.PS256)
	other, err := keyring.ImportedKey(rsa, sdjwt.RS256)
	if err != nil || other.ID == rsa.ID {
		t.Fatalf("id %v, %v", other, err)
	}
	ring := first(t, keyring.Wanted{Imports: true, Imported: other})
	ring = step(t, ring, keyring.Wanted{Imports: true, Imported: other, Withdraw: []string{"did:web:issuer.example#" + rsa.ID}}, 0)
	if ring = step(t, ring, keyring.Wanted{Imports: true, Imported: rsa}, 0); len(ring.Keys) > 0 {
		t.Errorf("the key is back: %+v", ring.Keys[0].Public)
	}
}

func TestADamagedRingIsRefused(t *testing.T) {
	ring, stranger := first(t, keyring.Wanted{}), first(t, keyring.Wanted{})
	good := string(encode(t, ring))
	for text, want := range map[string]string{
		good[:len(good)/2]:                             "not a keyring",
		`{"version":3}`:                                "later release",
		`{"version":1,"issuer":"i","keys":[]}`:         "no key",
		strings.Replace(good, "Active", "Next", 1):     "one active key",
		strings.Replace(good, `"d":"`, `"d":"BBBB`, 1): "damaged",
		strings.Replace(good, string(ring.Keys[0].Private), string(stranger.Keys[0].Private), 1): "damaged",
	} {
		if _, err := keyring.Decode([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzARingThatOpensCanSignAndIsStoredAgain(f *testing.F) {
	f.Add(encode(f, step(f, first(f, keyring.Wanted{Longest: time.Hour}), keyring.Wanted{Rotate: "1"}, 0)))
	f.Fuzz(func(t *testing.T, data []byte) {
		ring, err := keyring.Decode(data)
		if err != nil {
			return
		}
		active := step(t, ring, keyring.Wanted{}, 0).At(keyring.Active)
		if active.Remote != nil {
			return
		}
		token, err := sdjwt.Issue(sdjwt.Claims{}, sdjwt.FormatSDJWT, sdjwt.IssueOptions{Key: active.Signer()})
		if err == nil {
			_, err = sdjwt.Receive(token, sdjwt.FormatSDJWT, sdjwt.ReceiveOptions{Keys: ring.Published(start), Now: start})
		}
		if err != nil {
			t.Fatal(err)
		}
	})
}

func TestAKeyThatSignedOnlyListsOutlastsThem(t *testing.T) {
	ring := first(t, keyring.Wanted{Longest: 48 * time.Hour})
	for _, request := range []string{"1", "1", "2", "2"} {
		ring = step(t, ring, keyring.Wanted{Rotate: request, Listed: ring.Published(start)}, 0)
	}
	if before, after := len(ring.Published(start.Add(24*time.Hour-time.Second))), len(ring.Published(start.Add(24*time.Hour))); before != 3 || after != 2 {
		t.Errorf("%d keys are published, and then %d", before, after)
	}
}
