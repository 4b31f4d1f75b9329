package podendpoint

import (
	"bytes"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

var now = time.Unix(2e9, 0)

// The payload is signed as it is, so that the checks behind the signature are reached.
func FuzzProof(f *testing.F) {
	key, _ := jose.GenerateKey("EdDSA")
	jwk, _ := jose.PublicJWK(key.Public())
	f.Add(`{"aud": "issuer", "iat": 2000000000, "nonce": "n"}`)
	f.Add(`{"aud": ["issuer"], "iat": 2e9, "exp": 1e999, "iss": {}, "nonce": "n"}`)
	f.Fuzz(func(t *testing.T, text string) {
		if _, _, err := checkProof(text, "issuer", "client", now); err == nil {
			t.Fatal("it passes unsigned")
		}
		payload, err := jsonvalue.ParseObject([]byte(text))
		if err != nil {
			return
		}
		proof, _ := jose.SignJWT("EdDSA", key, map[string]any{"typ": "openid4vci-proof+jwt", "jwk": jwk}, payload)
		proven, nonce, err := checkProof(proof, "issuer", "client", now)
		if err != nil {
			return
		}
		if !jose.SameKey(proven.Key, key.Public()) || nonce != payload["nonce"] {
			t.Fatal("it proves another key or nonce")
		}
		_, _, elsewhere := checkProof(proof, "other", "client", now)
		if _, _, later := checkProof(proof, "issuer", "client", now.Add(2*maxProofSkew+time.Second)); elsewhere == nil || later == nil {
			t.Fatal("it passes for another issuer, or much later")
		}
	})
}

func FuzzSealed(f *testing.F) {
	s := new(sealer) // a fixed key, which the workers share
	sealed := s.seal(forAccess, []byte("pod"), now.Add(time.Second))
	f.Add(sealed)
	f.Add(s.seal(forNonce, []byte("nonce"), now.Add(time.Second)))
	f.Add(s.seal(forAccess, []byte("old"), now))
	f.Fuzz(func(t *testing.T, text string) {
		if content, ok := s.open(forAccess, text, now); ok != (text == sealed) || ok && !bytes.Equal(content, []byte("pod")) {
			t.Fatalf("%q opens: %v", text, ok)
		}
	})
}
