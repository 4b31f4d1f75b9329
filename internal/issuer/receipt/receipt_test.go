package receipt_test

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// signed is the same in every process of a fuzz run.
func signed(t testing.TB) (string, sdjwt.KeySet) {
	key, err := sdjwt.NewPrivateKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), "")
	if err != nil {
		t.Fatal(err)
	}
	text, err := (&receipt.Receipt{Owner: "shop/billing", IssuerKey: "pki/corp", KeyID: key.ID, Entries: []ledger.Entry{{List: "l", Indices: []int{7}}}}).Sign(key)
	if err != nil {
		t.Fatal(err)
	}
	return text, sdjwt.KeySet{key.Public()}
}

func FuzzOnlyTheSignedTextOpens(f *testing.F) {
	genuine, keys := signed(f)
	for _, seed := range []string{genuine, genuine + "A", genuine + ".", "v2" + genuine[2:], "v1.e30."} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, err := receipt.Open(text, func(types.NamespacedName) sdjwt.KeySet { return keys })
		if (err == nil) != (text == genuine) {
			t.Fatalf("got %v", err)
		}
	})
}

func TestAReceiptIsNoToken(t *testing.T) {
	text, keys := signed(t)
	_, err := sdjwt.Receive(text+"~", sdjwt.FormatSDJWT, sdjwt.ReceiveOptions{Keys: keys, Now: time.Unix(1, 0)})
	if !errors.Is(err, sdjwt.Malformed) {
		t.Errorf("got %v", err)
	}
}

func TestADigestTellsNamesFromValues(t *testing.T) {
	if bytes.Equal(receipt.DigestOf(map[string][]byte{"ab": []byte("c")}), receipt.DigestOf(map[string][]byte{"a": []byte("bc")})) {
		t.Error("two Secrets have one digest")
	}
}
