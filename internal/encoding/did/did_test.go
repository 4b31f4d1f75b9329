package did_test

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"math/big"
	"strings"
	"testing"

	"github.com/mr-tron/base58"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// spellings returns DIDs of new keys in every form, each with its key.
func spellings() map[string]crypto.PublicKey {
	all := map[string]crypto.PublicKey{}
	for alg, codec := range map[string]string{"EdDSA": "\xed\x01", "ES256": "\x80\x24", "ES384": "\x81\x24", "ES512": "\x82\x24"} {
		key := must(jose.GenerateKey(alg)).Public()
		jwk := must(jose.PublicJWK(key))
		raw := []byte(codec)
		if _, edwards := key.(ed25519.PublicKey); !edwards {
			y := must(jose.Decode(jwk["y"].(string)))
			raw = append(raw, 2+y[len(y)-1]&1)
		}
		raw = append(raw, must(jose.Decode(jwk["x"].(string)))...)
		for _, id := range []string{
			"did:key:z" + base58.Encode(raw), "did:key:u" + jose.Encode(raw),
			"did:jwk:" + jose.Encode(must(jose.CanonicalJWK(key))), must(did.FromKey(key)),
		} {
			all[id], all[did.KeyID(id)] = key, key
		}
	}
	key := must(jose.GenerateKey("RS256")).Public()
	all[rsaDID(key.(*rsa.PublicKey))] = key
	return all
}

func rsaDID(key *rsa.PublicKey) string {
	return "did:key:z" + base58.Encode(append([]byte{0x85, 0x24}, x509.MarshalPKCS1PublicKey(key)...))
}

func TestEachSpellingGivesItsKey(t *testing.T) {
	for id, want := range spellings() {
		if got, err := did.PublicKey(id); err != nil || !jose.SameKey(got, want) || !did.HoldsKey(id) {
			t.Errorf("%s: %v", id, err)
		}
	}
}

func TestFormsThatOthersRelyOn(t *testing.T) {
	if id := must(did.FromKey(must(jose.GenerateKey("ES256")).Public())); !strings.HasPrefix(id, "did:key:z2dmz") {
		t.Errorf("%s is not in EBSI's form", id)
	}
	for id, want := range map[string]string{"did:key:zAB": "did:key:zAB#zAB", "did:jwk:AB#x": "did:jwk:AB#0"} {
		if got := did.KeyID(id); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestUnsoundDIDsAreRefused(t *testing.T) {
	private := must(jsonvalue.Marshal(must(jose.PrivateJWK(must(jose.GenerateKey("ES256"))))))
	key := func(raw string) string { return "did:key:z" + base58.Encode([]byte(raw)) }
	for id, want := range map[string]string{
		"did:web:example.com":                            "neither a did:key",
		"did:jwk:" + jose.Encode(private):                "private key",
		key("\xd1\xd6\x03" + string(private)):            "private key",
		key("\xed\x01short"):                             "not Ed25519",
		key("\x80\x24\x02" + strings.Repeat("\xff", 32)): "not a point",
		key("\x80\x24"):                                  "not a point",
		key("\x85\x24junk"):                              "not PKCS#1",
		rsaDID(&rsa.PublicKey{N: new(big.Int).Lsh(big.NewInt(1), 1023), E: 65537}): "2048",
		"did:key:z0":                             "base58",
		"did:key:zé":                             "base58",
		"did:key:":                               "base58",
		"did:key:z" + strings.Repeat("2", 1<<20): "limit",
	} {
		if _, err := did.PublicKey(id); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got %v, want %q", id, err, want)
		}
	}
}

// FuzzPublicKey checks that each key that is read can be written and read again.
func FuzzPublicKey(f *testing.F) {
	for id := range spellings() {
		f.Add(id)
	}
	f.Fuzz(func(t *testing.T, id string) {
		if key, err := did.PublicKey(id); err == nil && !jose.SameKey(key, must(did.PublicKey(must(did.FromKey(key))))) {
			t.Fatal("another key came back")
		}
	})
}
