package keystore

import (
	"context"
	"crypto"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A throttlingStore shows its key, and signs nothing.
type throttlingStore struct {
	Store
	public crypto.PublicKey
	calls  atomic.Int64
}

func (*throttlingStore) KeyName(types.NamespacedName) string { return "corp" }

func (s *throttlingStore) PublicKey(context.Context, string, string) (Version, error) {
	return Version{ID: "1", Public: s.public}, nil
}

func (s *throttlingStore) Sign(context.Context, string, string, sdjwt.Algorithm, []byte) ([]byte, error) {
	s.calls.Add(1)
	return nil, errors.New("too many requests")
}

func TestAFailingStoreIsLeftAloneForAShareOfTheInterval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key, err := sdjwt.GenerateKey(sdjwt.ES256)
		if err != nil {
			t.Fatal(err)
		}
		store := &throttlingStore{public: key.Signer.Public()}
		w := NewWatcher(Options{
			Stores: Stores{[]entry{{Store: store, name: "s", namespaces: []string{""}}}}, Interval: time.Hour, Changed: func(types.NamespacedName) {},
		})
		defer w.end()
		w.Ask(Query{Store: "s"})
		// The first pause is 90 to 180 seconds, and the second twice that.
		for i, wait := range []time.Duration{89 * time.Second, 100 * time.Second} {
			time.Sleep(wait)
			want := int64(i+1) * attempts
			if got := store.calls.Load(); got != want {
				t.Fatalf("the store got %d calls, want %d", got, want)
			}
		}
	})
}
