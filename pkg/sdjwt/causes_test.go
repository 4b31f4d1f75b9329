package sdjwt_test

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestRefusalsNameTheirCause(t *testing.T) {
	heldBy := func(jwk string) string { return forge(vcHeader, `{"vct":"t","cnf":{"jwk":`+jwk+`}}`) }
	sound := heldBy(holderJWK)
	checkRefusals(t, sdjwt.FormatVC, bound(), []refusal{
		{"milliseconds", forge(vcHeader, `{"vct":"t","iat":1800000000000,"exp":1800003600000}`), sdjwt.NotYetValid, "in milliseconds"},
		{"milliseconds in a binding", bind(sound, holderKey, bindingHeader, `{"iat":1800000000000}`), sdjwt.KeyBindingInvalid, "in milliseconds"},
		{"another typ", forge(`{"alg":"ES256","typ":"a\n\u001b"}`, `{}`), sdjwt.WrongType, `its typ is "a\n\x1b"`},
		{"no typ", forge(plainHeader, `{}`), sdjwt.WrongType, "it has no typ"},
		{"a binding's typ", bind(sound, holderKey, vcHeader, `{}`), sdjwt.KeyBindingInvalid, `its typ is "dc+sd-jwt"`},
		{"a chain", sound + "~" + sound, sdjwt.Malformed, "chain two tokens by ~~"},
		{"a chain with an open end", sound + "~" + strings.TrimSuffix(sound, "~"), sdjwt.Malformed, "chain two tokens by ~~"},
		{"kty ec", bind(heldBy(changedJSON(holderJWK, `{"kty":"ec"}`)), holderKey, bindingHeader, `{}`), sdjwt.KeyBindingInvalid, `its kty is "ec", and case matters; write "EC"`},
	})
	faults := must(sdjwt.Parse(heldBy(string(must(holderKey.JWK()))), sdjwt.FormatVC)).Faults(now, 0)
	wantRefusal(t, errors.Join(faults...), sdjwt.KeyBindingInvalid, "cnf holds a private key")
}

func TestAHolderKeyThatAnyoneCanSignForIsRefused(t *testing.T) {
	neutral := append([]byte{1}, make([]byte, 31)...)
	signature := append(append([]byte{}, neutral...), make([]byte, 32)...)
	jwk := fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","x":%q}`, jose.Encode(neutral))
	for _, cnf := range []string{`{"jwk":` + jwk + `}`, `{"kid":"did:key:u` + encode("\xed\x01"+string(neutral)) + `"}`} {
		token, payload := forge(vcHeader, `{"vct":"t","cnf":`+cnf+`}`), proof()
		payload["sd_hash"] = digest(token)
		signed := encode(`{"alg":"EdDSA","typ":"kb+jwt"}`) + "." + encode(toJSON(payload))
		if !ed25519.Verify(neutral, []byte(signed), signature) {
			t.Fatal("the signature that needs no key is not one")
		}
		wantRefusal(t, verdict(token+signed+"."+jose.Encode(signature), sdjwt.FormatVC, bound()), sdjwt.KeyBindingInvalid, "small order")
	}
}

func TestAJWEWithAShortTagIsRefused(t *testing.T) {
	sealed := must(sdjwt.Encrypt("text", holderPublic))
	parts := strings.Split(sealed, ".")
	body := append(must(jose.Decode(parts[3])), must(jose.Decode(parts[4]))...)
	for _, size := range []int{0, 4, 12, 15} {
		// The bytes that the tag lacks end the ciphertext, so that together they are as they were.
		parts[3], parts[4] = jose.Encode(body[:len(body)-size]), jose.Encode(body[len(body)-size:])
		_, err := sdjwt.Decrypt(strings.Join(parts, "."), holderKey)
		wantRefusal(t, err, sdjwt.Malformed, "its tag is not of 16 bytes")
	}
}
