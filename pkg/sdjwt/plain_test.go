package sdjwt_test

import (
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func plainOptions() sdjwt.IssueOptions {
	o := issueOptions(sdjwt.FormatJWT)
	o.Holder = nil
	return o
}

func TestAPlainJWTIsBareFromIssuerToVerifier(t *testing.T) {
	o := plainOptions()
	o.Status = &sdjwt.StatusReference{URI: "https://issuer.example/list", Index: 7}
	token := must(sdjwt.Issue(sdjwt.Claims{"aud": audience, "team": "shop"}, sdjwt.FormatJWT, o))
	jwt := must(jose.ParseJWT(token))
	wantEqual(t, jwt.Header["typ"], "JWT")
	wantEqual(t, jwt.Payload, object(`{"aud":"`+audience+`","team":"shop","iss":"`+issuer+`","iat":1800000000,"nbf":1800000000,"exp":1800003600,`+
		`"status":{"status_list":{"uri":"https://issuer.example/list","idx":7}}}`))
	wantEqual(t, sdjwt.GuessFormat(token), sdjwt.FormatJWT)
	wantEqual(t, must(receive(token, sdjwt.FormatJWT).Present(sdjwt.PresentOptions{Disclose: []string{"team"}})), token)

	v := unbound()
	v.CheckStatus = func(sdjwt.StatusReference) error { return nil }
	wantEqual(t, must(sdjwt.Verify(token, sdjwt.FormatJWT, v)).Claims, jwt.Payload)
	v.CheckStatus = func(sdjwt.StatusReference) error { return sdjwt.Revoked.Errorf("it is") }
	wantRefusal(t, verdict(token, sdjwt.FormatJWT, v), sdjwt.Revoked, "")
	v.Audience = "another"
	wantRefusal(t, verdict(token, sdjwt.FormatJWT, v), sdjwt.WrongAudience, "")
	wantRefusal(t, verdict(token, sdjwt.FormatJWT, bound()), sdjwt.KeyBindingMissing, "")
}

func TestAPlainJWTIsIssuedWithNothingOfAnSDJWT(t *testing.T) {
	for option, change := range map[string]func(*sdjwt.IssueOptions){
		"Disclosable":   func(o *sdjwt.IssueOptions) { o.Disclosable = []string{"team"} },
		"Decoys":        func(o *sdjwt.IssueOptions) { o.PadTo = 4 },
		"Hash":          func(o *sdjwt.IssueOptions) { o.Hash = sdjwt.SHA256 },
		"Holder":        func(o *sdjwt.IssueOptions) { o.Holder = &holderPublic },
		"Serialization": func(o *sdjwt.IssueOptions) { o.Serialization = sdjwt.General },
		"Typ":           func(o *sdjwt.IssueOptions) { o.Typ = "dc+sd-jwt" },
	} {
		o := plainOptions()
		change(&o)
		_, err := sdjwt.Issue(sdjwt.Claims{"aud": audience, "team": "shop"}, sdjwt.FormatJWT, o)
		wantBadOption(t, err, option, "the format jwt")
	}
	for _, claims := range []string{`{}`, `{"aud":""}`, `{"aud":[]}`, `{"aud":["a",1]}`, `{"aud":null}`} {
		_, err := sdjwt.Issue(object(claims), sdjwt.FormatJWT, plainOptions())
		wantBadOption(t, err, "Claims", "needs the claim aud")
	}
}

func TestAPlainJWTPassesAsNoSDJWT(t *testing.T) {
	claims := object(`{"aud":"` + audience + `","vct":"t","@context":"https://www.w3.org/ns/credentials/v2","type":"VerifiableCredential","issuer":"` + issuer + `"}`)
	token := must(sdjwt.Issue(claims, sdjwt.FormatJWT, plainOptions()))
	lenient := unbound()
	lenient.Typ = []string{"JWT"}
	for _, format := range sdjwt.Formats() {
		wantRefusal(t, verdict(token+"~", format, lenient), sdjwt.WrongType, "plain JWT")
		if verdict(token, format, lenient) == nil {
			t.Errorf("it passes as %s", format)
		}
	}
}

func TestNothingElseOfAKeysPassesAsAPlainJWT(t *testing.T) {
	for _, format := range sdjwt.Formats() {
		o := issueOptions(format)
		o.Holder = nil
		token := must(sdjwt.Issue(sdjwt.Claims{"aud": audience}, format, o))
		signed, _, _ := strings.Cut(token, "~")
		lenient := unbound()
		lenient.Typ = []string{"dc+sd-jwt", "vc+sd-jwt"}
		wantRefusal(t, verdict(signed, sdjwt.FormatJWT, lenient), sdjwt.WrongType, "signed part of an SD-JWT")
		wantRefusal(t, verdict(signed+"~", sdjwt.FormatJWT, lenient), sdjwt.Malformed, "has a ~")
	}
	with := func(header, more string) string { return sign(issuerKey, header, `{"aud":"`+audience+`"`+more+`}`) }
	wantValid(t, verdict(with(plainHeader, ""), sdjwt.FormatJWT, unbound()))
	checkRefusals(t, sdjwt.FormatJWT, unbound(), []refusal{
		{"a deep digest", with(plainHeader, `,"a":[{"...":"x"}]`), sdjwt.WrongType, "signed part"},
		{"a bound token", with(plainHeader, `,"cnf":{"jwk":`+holderJWK+`}`), sdjwt.WrongType, "bearer"},
		{"a status list", with(`{"alg":"ES256","typ":"statuslist+jwt"}`, ""), sdjwt.WrongType, "status list"},
		{"an SD-JWT VC that hides nothing", with(vcHeader, ""), sdjwt.WrongType, `"dc+sd-jwt"`},
		{"no aud", sign(issuerKey, plainHeader, `{}`), sdjwt.WrongAudience, "needs the claim aud"},
		{"JSON", flattened(with(plainHeader, "") + "~"), sdjwt.Malformed, "no JSON"},
	})
}
