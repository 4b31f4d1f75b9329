package jose_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"maps"
	"math/big"
	"strings"
	"sync"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// keys has one key of each kind, under the algorithms that fit it.
var keys = sync.OnceValue(func() map[string]crypto.Signer {
	return map[string]crypto.Signer{
		"ES256": must(jose.GenerateKey("ES256")), "ES384": must(jose.GenerateKey("ES384")), "ES512": must(jose.GenerateKey("ES512")),
		"EdDSA Ed25519":                       must(jose.GenerateKey("EdDSA")),
		"PS256 PS384 PS512 RS256 RS384 RS512": must(rsa.GenerateKey(rand.Reader, 2048)),
	}
})

func TestEachAlgorithmTakesOnlyItsKindOfKey(t *testing.T) {
	message := []byte("message")
	for algorithms, key := range keys() {
		for alg := range strings.FieldsSeq(algorithms) {
			signature := must(jose.Sign(alg, key, message))
			if err := jose.Verify(alg, key.Public(), message, signature); err != nil {
				t.Errorf("%s: %v", alg, err)
			}
			for _, damaged := range [][]byte{nil, signature[1:], append([]byte{0}, signature...), make([]byte, len(signature))} {
				if err := jose.Verify(alg, key.Public(), message, damaged); !errors.Is(err, jose.ErrSignature) {
					t.Errorf("%s, damaged signature: %v", alg, err)
				}
			}
			for others, other := range keys() {
				_, signErr := jose.Sign(alg, other, message)
				verifyErr := jose.Verify(alg, other.Public(), message, signature)
				if others != algorithms && (!errors.Is(signErr, jose.ErrKeyMisfit) || !errors.Is(verifyErr, jose.ErrKeyMisfit)) {
					t.Errorf("%s with a key for %s: %v, %v", alg, others, signErr, verifyErr)
				}
			}
		}
	}
}

func TestES256SignaturesWithLeadingZerosVerify(t *testing.T) {
	key := keys()["ES256"]
	for _, start := range []int{0, 32} { // of r and of s
		signature := []byte(nil)
		for signature == nil || signature[start] != 0 {
			signature = must(jose.Sign("ES256", key, nil))
		}
		if err := jose.Verify("ES256", key.Public(), nil, signature); err != nil {
			t.Error(err)
		}
		if err := jose.Verify("ES256", key.Public(), []byte("other"), signature); !errors.Is(err, jose.ErrSignature) {
			t.Errorf("another message: got %v", err)
		}
	}
}

// jwx v2.1.7 accepts this signature.
func TestES256ByAP384KeyIsRefused(t *testing.T) {
	key, message := keys()["ES384"].(*ecdsa.PrivateKey), []byte("message")
	digest := sha256.Sum256(message)
	r, s, err := ecdsa.Sign(rand.Reader, key, digest[:])
	if err != nil {
		t.Fatal(err)
	}
	signature := append(r.FillBytes(make([]byte, 48)), s.FillBytes(make([]byte, 48))...)
	if err := jose.Verify("ES256", key.Public(), message, signature); !errors.Is(err, jose.ErrKeyMisfit) {
		t.Errorf("got %v", err)
	}
}

func TestJWKsRoundTripAndKeepSecretsApart(t *testing.T) {
	for algorithms, key := range keys() {
		private := must(jose.PrivateJWK(key))
		if !jose.SameKey(must(jose.ParsePrivateJWK(private)).Public(), key.Public()) ||
			!jose.SameKey(must(jose.ParsePublicJWK(must(jose.PublicJWK(key.Public())))), key.Public()) {
			t.Errorf("%s: another key came back", algorithms)
		}
		if _, err := jose.ParsePublicJWK(private); !errors.Is(err, jose.ErrPrivateKey) {
			t.Errorf("%s: got %v", algorithms, err)
		}
		if _, err := jose.PublicJWK(key); err == nil {
			t.Errorf("%s: a private key passed as a public one", algorithms)
		}
		d := must(jose.Decode(private["d"].(string)))
		d[5] ^= 1
		for _, damaged := range []string{"", "AA", jose.Encode(d), jose.Encode(append(d, d...))} {
			private["d"] = damaged
			if _, err := jose.ParsePrivateJWK(private); err == nil || !strings.Contains(err.Error(), "damaged") {
				t.Errorf("%s with a damaged d: %v", algorithms, err)
			}
		}
	}
}

func TestUnsoundPublicKeysAreRefused(t *testing.T) {
	rsaOf := func(bits uint, e string) map[string]any {
		n := new(big.Int).Lsh(big.NewInt(1), bits-1)
		return map[string]any{"kty": "RSA", "e": e, "n": jose.Encode(n.SetBit(n, 0, 1).Bytes())}
	}
	offCurve := must(jose.PublicJWK(keys()["ES256"].Public()))
	otherCurve := maps.Clone(offCurve)
	offCurve["y"], otherCurve["crv"] = offCurve["x"], "P-384"
	for _, c := range []struct {
		jwk  map[string]any
		want string
	}{
		{offCurve, "not a point"},
		{otherCurve, "not a point"},
		{rsaOf(2047, "AQAB"), "2048 to 8192"},
		{rsaOf(8193, "AQAB"), "2048 to 8192"},
		{rsaOf(2048, "AQ"), "exponent"},
		{map[string]any{"kty": "OKP", "crv": "Ed25519", "x": "AA"}, "not a public key"},
		{map[string]any{"kty": "oct", "k": "AA"}, "private key"},
		{nil, "not a public key"},
	} {
		if _, err := jose.ParsePublicJWK(c.jwk); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%v: got %v, want %q", c.jwk, err, c.want)
		}
	}
	for _, bits := range []uint{2048, 8192} {
		if _, err := jose.ParsePublicJWK(rsaOf(bits, "AQAB")); err != nil {
			t.Errorf("%d bits: %v", bits, err)
		}
	}
}

func TestThumbprintHashesTheRequiredMembersInOrder(t *testing.T) {
	key := keys()["ES256"].Public()
	jwk := must(jose.PublicJWK(key))
	want := sha256.Sum256([]byte(`{"crv":"P-256","kty":"EC","x":"` + jwk["x"].(string) + `","y":"` + jwk["y"].(string) + `"}`))
	if got := must(jose.Thumbprint(key)); got != jose.Encode(want[:]) {
		t.Errorf("got %s", got)
	}
}

func TestDecryptRefusesOtherHeaders(t *testing.T) {
	key := keys()["ES256"]
	_, rest, _ := strings.Cut(must(jose.Encrypt([]byte("text"), key.Public())), ".")
	for header, want := range map[string]string{
		`{"alg":"dir","enc":"A256GCM"}`:                  "opens only",
		`{"alg":"PBES2-HS256+A128KW","enc":"A256GCM"}`:   "opens only",
		`{"alg":"ECDH-ES","enc":"A128CBC-HS256"}`:        "opens only",
		`{"alg":"ECDH-ES","enc":"A256GCM","zip":"DEF"}`:  "zip and crit",
		`{"alg":"ECDH-ES","enc":"A256GCM","crit":["x"]}`: "zip and crit",
		`{"alg":"ECDH-ES","enc":"A256GCM"}`:              "damaged",
	} {
		if _, err := jose.Decrypt(jose.Encode([]byte(header))+"."+rest, key); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", header, err, want)
		}
	}
}

// FuzzJWK checks that a public key has one canonical form, and that an accepted
// private key signs for its public part.
func FuzzJWK(f *testing.F) {
	for _, key := range keys() {
		f.Add(must(jose.CanonicalJWK(key.Public())))
		f.Add(must(jsonvalue.Marshal(must(jose.PrivateJWK(key)))))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		members, _ := jsonvalue.ParseObject(data)
		if key, err := jose.ParsePublicJWK(members); err == nil {
			if again := must(jose.ParsePublicJWK(must(jose.PublicJWK(key)))); !jose.SameKey(key, again) {
				t.Fatal("another key came back")
			}
		}
		if key, err := jose.ParsePrivateJWK(members); err == nil {
			alg := must(jose.DefaultAlgorithm(key.Public()))
			if err := jose.Verify(alg, key.Public(), data, must(jose.Sign(alg, key, data))); err != nil {
				t.Fatal(err)
			}
		}
	})
}

// fuzzSeed gives each fuzzing process the same keys.
var fuzzSeed = bytes.Repeat([]byte{1}, 32)

// FuzzJWT checks that a JWT has one spelling, and that only what was signed verifies.
func FuzzJWT(f *testing.F) {
	key, payload := ed25519.NewKeyFromSeed(fuzzSeed), map[string]any{"sub": "a"}
	signed := must(jose.SignJWT("EdDSA", key, nil, payload))
	f.Add(signed)
	f.Add("e30.e30.")
	f.Fuzz(func(t *testing.T, text string) {
		jwt, err := jose.ParseJWT(text)
		if err != nil {
			return
		}
		var parts []string
		for part := range strings.SplitSeq(text, ".") {
			parts = append(parts, jose.Encode(must(jose.Decode(part))))
		}
		if len(parts) != 3 || strings.Join(parts, ".") != text {
			t.Fatal("a second spelling passed")
		}
		if (jwt.Verify(key.Public()) == nil) != (text == signed) {
			t.Fatal("wrong verdict")
		}
	})
}

// FuzzDecrypt checks that no change to a JWE yields another plaintext.
func FuzzDecrypt(f *testing.F) {
	key := must(ecdsa.ParseRawPrivateKey(elliptic.P256(), fuzzSeed))
	sealed := must(jose.Encrypt([]byte("text"), key.Public()))
	header, rest, _ := strings.Cut(sealed, ".")
	f.Add(must(jose.Decode(header)), rest)
	f.Fuzz(func(t *testing.T, header []byte, rest string) {
		if got, err := jose.Decrypt(jose.Encode(header)+"."+rest, key); err == nil && string(got) != "text" {
			t.Fatalf("got %q", got)
		}
	})
}
