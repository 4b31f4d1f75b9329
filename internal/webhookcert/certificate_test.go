package webhookcert

import (
	"bytes"
	"testing"
	"time"
)

func FuzzAuthoritiesAreStoredAgainAndPublishedWithoutKeys(f *testing.F) {
	now := time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC)
	var seed []pair
	for _, at := range []time.Time{now, now.Add(authorityLife - authorityAhead)} {
		var err error
		if seed, err = renewAuthorities(seed, at); err != nil {
			f.Fatal(err)
		}
		f.Add(encodeAuthorities(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		authorities, err := parseAuthorities(data)
		if err != nil {
			return
		}
		stored := encodeAuthorities(authorities)
		if again, err := parseAuthorities(stored); err != nil || !bytes.Equal(encodeAuthorities(again), stored) {
			t.Fatalf("they changed when stored: %v", err)
		}
		bundle := encodeBundle(authorities)
		if blocks := bytes.Count(bundle, []byte("\n-----END ")); blocks != len(authorities) || bytes.Contains(bundle, []byte("\n-----END PRIVATE KEY")) {
			t.Fatalf("the bundle of %d authorities is %s", len(authorities), bundle)
		}
	})
}
