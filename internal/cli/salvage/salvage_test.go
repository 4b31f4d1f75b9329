package salvage_test

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/salvage"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func count(part sdjwt.Part) int {
	n := 1
	for _, child := range part.Parts {
		n += count(child)
	}
	return n
}

// doubling returns a token in which each disclosure names the one before it twice.
func doubling(levels int) string {
	tail, object := "", "{}"
	for range levels {
		disclosure := jose.Encode([]byte(`["salt","a",` + object + `]`))
		sum := sha256.Sum256([]byte(disclosure))
		tail, object = tail+"~"+disclosure, fmt.Sprintf(`{"_sd":[%[1]q,%[1]q]}`, jose.Encode(sum[:]))
	}
	return "e30." + jose.Encode([]byte(object)) + "." + tail
}

func TestADisclosureIsPlacedOnceAndNoDeeperThanTheLimit(t *testing.T) {
	token := salvage.Read(doubling(100))
	if parts := count(token.Payload); parts != 1+sdjwt.MaxDepth || len(token.Loose) != 100-sdjwt.MaxDepth {
		t.Errorf("%d parts and %d loose disclosures", parts, len(token.Loose))
	}
}

func FuzzLeaf(f *testing.F) {
	authority := testserver.NewAuthority(f, nil)
	f.Add(authority.Certificate.Raw)
	f.Fuzz(func(t *testing.T, der []byte) {
		leaf := salvage.Leaf(sdjwt.Claims{"x5c": []any{base64.StdEncoding.EncodeToString(der)}})
		if sound, err := x509.ParseCertificate(der); err == nil && (leaf == nil || !bytes.Equal(leaf.RawSubject, sound.RawSubject)) {
			t.Fatalf("%v is shown as %+v", sound.Subject, leaf)
		}
	})
}

// FuzzRead checks that the result is no larger than the text.
func FuzzRead(f *testing.F) {
	f.Add(doubling(3) + "~e30.e30.")
	f.Add(`{"payload": "e30=", "signatures": [{"protected": "e30", "header": {"disclosures": ["W10"]}}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		if token := salvage.Read(text); token != nil && count(token.Payload)+len(token.Loose) > len(text) {
			t.Fatalf("%+v", token)
		}
	})
}
