package sdjwt_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// held is the payload of a credential with one hidden claim and a holder.
var held = `{"_sd":[@1],"cnf":{"jwk":` + holderJWK + `}}`

func TestRefusesABadKeyBinding(t *testing.T) {
	const reason = sdjwt.KeyBindingInvalid
	token := forge(plainHeader, held, member)
	jwt, _, _ := strings.Cut(token, "~")
	with := func(changes string) string { return bind(token, holderKey, bindingHeader, changes) }
	at := func(name string, seconds int64) string { return with(fmt.Sprintf(`{%q:%d}`, name, now.Unix()+seconds)) }
	under := func(header string) string { return bind(token, holderKey, header, `{}`) }
	confirmed := func(cnf string) string {
		return bind(forge(plainHeader, `{"cnf":`+cnf+`}`), holderKey, bindingHeader, `{}`)
	}
	o := bound()
	o.Leeway = 5 * time.Second

	for _, sound := range []string{with(`{}`), at("iat", -65), at("iat", 5), at("exp", -4), flattened(with(`{}`))} {
		wantValid(t, verdict(sound, sdjwt.FormatSDJWT, o))
	}
	checkRefusals(t, sdjwt.FormatSDJWT, o, []refusal{
		{"absent", token, sdjwt.KeyBindingMissing, ""},
		{"not a JWT", token + "a.b", reason, "three parts"},
		{"no cnf", confirmed(`null`), reason, "no holder key"},
		{"a private key in cnf", confirmed(`{"jwk":` + string(must(holderKey.JWK())) + `}`), reason, "private key"},
		{"a remote key in cnf", confirmed(`{"kid":"did:web:example.com"}`), reason, "no holder key"},
		{"none", under(`{"alg":"none","typ":"kb+jwt"}`), reason, "algorithm"},
		{"HMAC", under(`{"alg":"HS256","typ":"kb+jwt"}`), reason, "algorithm"},
		{"an algorithm that does not fit", under(`{"alg":"ES384","typ":"kb+jwt"}`), reason, "algorithm"},
		{"crit", under(`{"alg":"ES256","typ":"kb+jwt","crit":["x"]}`), reason, "crit"},
		{"no typ", under(plainHeader), reason, "typ"},
		{"another typ", under(`{"alg":"ES256","typ":"JWT"}`), reason, "typ"},
		{"the issuer signs", bind(token, issuerKey, bindingHeader, `{}`), reason, "not signed"},
		{"a key in the header", bind(token, otherKey, `{"alg":"ES256","typ":"kb+jwt","jwk":`+toJSON(otherKey.Public())+`}`, `{}`), reason, "not signed"},
		{"no iat", with(`{"iat":null}`), reason, "no iat"},
		{"iat as text", with(`{"iat":"2027-01-15T08:00:00Z"}`), reason, "iat is not a time"},
		{"too old", at("iat", -66), reason, "older than"},
		{"in the future", at("iat", 6), reason, "future"},
		{"expired", at("exp", -5), reason, "nbf and exp"},
		{"not yet valid", at("nbf", 6), reason, "nbf and exp"},
		{"no aud", with(`{"aud":null}`), reason, "aud"},
		{"another aud", with(`{"aud":"x"}`), reason, "aud"},
		{"aud as an array", with(`{"aud":["` + audience + `"]}`), reason, "aud"},
		{"no nonce", with(`{"nonce":null}`), reason, "no nonce"},
		{"a nonce that is a number", with(`{"nonce":1}`), reason, "no nonce"},
		{"another nonce", with(`{"nonce":"x"}`), reason, "not the expected"},
		{"no sd_hash", with(`{"sd_hash":null}`), reason, "sd_hash"},
		{"a disclosure taken away", jwt + "~" + with(`{}`)[len(token):], reason, "sd_hash"},
		{"a disclosure taken away in JSON", flattened(jwt + "~" + with(`{}`)[len(token):]), reason, "sd_hash"},
		{"a disclosure added", token + bind(jwt+"~", holderKey, bindingHeader, `{}`)[len(jwt)+1:], reason, "sd_hash"},
		{"sd_hash by another hash", bind(forge(plainHeader, `{"_sd_alg":"sha-512","cnf":{"jwk":`+holderJWK+`}}`), holderKey, bindingHeader, `{}`), reason, "sd_hash"},
	})
}

func TestAHolderMayPickItsNonce(t *testing.T) {
	const format = sdjwt.FormatSDJWT
	p, o := presentOptions(), bound()
	p.Nonce, p.Now, o.KeyBinding = "", now.Add(-time.Hour), sdjwt.KeyBinding{AnyNonce: true, AnyAge: true}
	binding := func() *sdjwt.Binding {
		return must(sdjwt.Verify(present(nil, format, issueOptions(format), p), format, o)).Binding
	}
	if a, b := binding(), binding(); a.Nonce == b.Nonce || len(a.Nonce) < 22 || !a.IssuedAt.Equal(p.Now) || !jose.SameKey(a.Holder.Key, holderPublic.Key) {
		t.Errorf("got %+v and %+v", a, b)
	}
	empty := bind(forge(plainHeader, held, member), holderKey, bindingHeader, `{"nonce":""}`)
	wantRefusal(t, verdict(empty, format, o), sdjwt.KeyBindingInvalid, "no nonce")
}

func TestHoldersNamedByADID(t *testing.T) {
	for _, id := range []string{must(did.FromKey(holderPublic.Key)), "did:jwk:" + encode(holderJWK) + "#0"} {
		for _, format := range sdjwt.Formats() {
			i := issueOptions(format, "*")
			i.Holder, i.HolderDID = nil, id
			token := present(nil, format, i, presentOptions())
			wantValid(t, verdict(token, format, bound()))
			wantRefusal(t, verdict(signedBy(otherKey, token), format, bound()), sdjwt.KeyBindingInvalid, "not signed")
		}
	}
}

// signedBy replaces the signature of a presentation's key binding or envelope.
func signedBy(key *sdjwt.PrivateKey, token string) string {
	jwt := token[strings.LastIndexByte(token, '~')+1:]
	if _, rest, ok := strings.Cut(token, `"kb_jwt":"`); ok {
		jwt, _, _ = strings.Cut(rest, `"`)
	}
	parsed := must(jose.ParseJWT(jwt))
	return strings.Replace(token, jwt, sign(key, toJSON(parsed.Header), toJSON(parsed.Payload)), 1)
}
