package sdjwt_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A variant is one way to issue and to bind.
type variant struct {
	format        sdjwt.Format
	serialization sdjwt.Serialization
	envelope      bool
}

func (v variant) String() string {
	return fmt.Sprintf("%s %s envelope=%t", v.format, v.serialization, v.envelope)
}

func variants() (all []variant) {
	for _, format := range sdjwt.Formats() {
		serializations := []sdjwt.Serialization{sdjwt.Compact, sdjwt.Flattened, sdjwt.General}
		if format == sdjwt.FormatDraft02 || format == sdjwt.FormatVC2023 {
			serializations = serializations[:1]
		}
		for _, s := range serializations {
			all = append(all, variant{format, s, false})
			if format == sdjwt.FormatDraft02 || format == sdjwt.FormatDraft06 {
				all = append(all, variant{format, s, true})
			}
		}
	}
	return all
}

// tokens returns a credential, and presentations of its claim team.
func (v variant) tokens() (issued, plain, withBinding string) {
	i, p := issueOptions(v.format, "*"), presentOptions("team")
	i.Serialization, p.Envelope = v.serialization, v.envelope
	issued = must(sdjwt.Issue(sdjwt.Claims{"team": "shop", "salary": 1}, v.format, i))
	credential := receive(issued, v.format)
	return issued, must(credential.Present(sdjwt.PresentOptions{Disclose: p.Disclose})), must(credential.Present(p))
}

func TestEachVariantRoundTrips(t *testing.T) {
	for _, v := range variants() {
		t.Run(v.String(), func(t *testing.T) {
			_, plain, token := v.tokens()
			for _, got := range []*sdjwt.Verified{must(sdjwt.Verify(token, v.format, bound())), must(sdjwt.Verify(plain, v.format, unbound()))} {
				subject, want := subjectOf(got.Claims, v.format), issueOptions(v.format)
				if _, leaked := subject["salary"]; leaked || subject["team"] != "shop" || got.Issuer != issuer ||
					!got.ExpiresAt.Equal(want.ExpiresAt) || slices.Contains(got.Types, "Workload") != (want.Type != "") {
					t.Errorf("got %+v", got)
				}
			}
			wantEqual(t, must(must(sdjwt.Parse(token, v.format)).Outline()).Serialization, v.serialization)
			wantRefusal(t, verdict(plain, v.format, bound()), sdjwt.KeyBindingMissing, "")
			wantRefusal(t, verdict(signedBy(otherKey, token), v.format, bound()), sdjwt.KeyBindingInvalid, "not signed")
			for text, change := range map[string]func(*sdjwt.VerifyOptions){
				"aud":   func(o *sdjwt.VerifyOptions) { o.Audience = "other" },
				"nonce": func(o *sdjwt.VerifyOptions) { o.KeyBinding.Nonce = "other" },
				"older": func(o *sdjwt.VerifyOptions) { o.Now = now.Add(sdjwt.DefaultMaxAge + time.Second) },
			} {
				o := bound()
				change(&o)
				wantRefusal(t, verdict(token, v.format, o), sdjwt.KeyBindingInvalid, text)
			}
			o := bound()
			o.Now = now.Add(time.Hour)
			wantRefusal(t, verdict(token, v.format, o), sdjwt.Expired, "")
			_, err := sdjwt.ReceiveUnverified(token, v.format)
			wantRefusal(t, err, sdjwt.Malformed, "not a credential as issued")
		})
	}
}

func TestOnlyOldFormatsIssueWithoutTheFinalTilde(t *testing.T) {
	for _, format := range sdjwt.Formats() {
		issued, plain, _ := variant{format, sdjwt.Compact, false}.tokens()
		open := format == sdjwt.FormatEBSI || format == sdjwt.FormatDraft02 || format == sdjwt.FormatVC2023
		if strings.HasSuffix(issued, "~") == open || !strings.HasSuffix(plain, "~") {
			t.Errorf("%s: wrong end", format)
		}
	}
}

const (
	vcHeader = `{"alg":"ES256","typ":"dc+sd-jwt"}`
	w3cBody  = `"@context":["https://www.w3.org/ns/credentials/v2"],"type":["VerifiableCredential"],"issuer":"` + issuer + `"`
)

// universal returns a payload that suits every format but ebsi, with more members.
func universal(more string) string {
	return `{"@context":"https://www.w3.org/ns/credentials/v2","type":"VerifiableCredential","issuer":"i","vct":"t",` +
		`"_sd_alg":"sha-256","cnf":{"jwk":` + holderJWK + `},"_sd":[@1]` + more + `}`
}

func envelop(changes string) string {
	return sign(holderKey, plainHeader, toJSON(changed(proof(), changes)))
}

// topLevel rewrites a compact token in draft 06's JSON form.
func topLevel(token string) sdjwt.Claims {
	jws := object(flattened(token))
	jws["disclosures"] = jws["header"].(sdjwt.Claims)["disclosures"]
	delete(jws, "header")
	return jws
}

func TestCurrentFormatsRefuseEachOldLeniency(t *testing.T) {
	token := forge(vcHeader, universal(""), member)
	of2023 := forge(plainHeader, universal(""), member)
	jws := topLevel(token)
	inJSONEnvelope := toJSON(sdjwt.Claims{"_js_sd_jwt": changed(jws, `{"disclosures":null}`), "disclosures": jws["disclosures"]})
	current := []sdjwt.Format{sdjwt.FormatVC, sdjwt.FormatSDJWT, sdjwt.FormatW3C}
	for _, format := range current {
		wantValid(t, verdict(bind(token, holderKey, bindingHeader, `{}`), format, bound()))
	}
	for _, c := range []struct {
		old sdjwt.Format
		o   sdjwt.VerifyOptions
		refusal
	}{
		{sdjwt.FormatDraft02, unbound(), refusal{"no final tilde", strings.TrimSuffix(token, "~"), sdjwt.Malformed, "ends with ~"}},
		{sdjwt.FormatDraft02, bound(), refusal{"no hash", bind(token, holderKey, bindingHeader, `{"sd_hash":null}`), sdjwt.KeyBindingInvalid, "sd_hash"}},
		{sdjwt.FormatDraft02, bound(), refusal{"no binding typ", bind(token, holderKey, plainHeader, `{}`), sdjwt.KeyBindingInvalid, "typ"}},
		{sdjwt.FormatDraft02, bound(), refusal{"jti as nonce", envelop(`{"nonce":null,"jti":"` + nonce + `","_sd_jwt":"` + token + `"}`), sdjwt.Malformed, ""}},
		{sdjwt.FormatDraft02, unbound(), refusal{"... as a name", forge(vcHeader, universal(`,"...":1`), member), sdjwt.BadDisclosure, "alone"}},
		{sdjwt.FormatDraft06, bound(), refusal{"_sd_hash", bind(token, holderKey, bindingHeader, `{"sd_hash":null,"_sd_hash":"`+digest(token)+`"}`), sdjwt.KeyBindingInvalid, "sd_hash"}},
		{sdjwt.FormatDraft06, unbound(), refusal{"disclosures at the top", toJSON(jws), sdjwt.Malformed, "does not put them"}},
		{sdjwt.FormatDraft06, bound(), refusal{"_sd_jwt", envelop(`{"_sd_jwt":"` + token + `"}`), sdjwt.Malformed, ""}},
		{sdjwt.FormatDraft06, bound(), refusal{"_js_sd_jwt", envelop(inJSONEnvelope), sdjwt.Malformed, ""}},
		{sdjwt.FormatEBSI, bound(), refusal{"vp", envelop(`{"vp":{"verifiableCredential":["` + ebsi(`{}`, `{}`) + `"]}}`), sdjwt.Malformed, ""}},
		{sdjwt.FormatEBSI, unbound(), refusal{"_sd_alg in vc", ebsi(`{}`, `{"_sd_alg":"sha-256"}`), sdjwt.BadDisclosure, "_sd_alg"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			wantValid(t, verdict(c.token, c.old, c.o))
			for _, format := range current {
				wantRefusal(t, verdict(c.token, format, c.o), c.reason, c.text)
			}
		})
	}
	datedInText := forge(vcHeader, universal(`,"exp":"2100-01-01T00:00:00Z"`), member)
	heldBySub := bind(forge(vcHeader, changedJSON(universal(""), `{"cnf":null,"sub":"`+holderDID+`"}`)), holderKey, bindingHeader, `{}`)
	for _, format := range current { // both as ebsi has them
		wantRefusal(t, verdict(datedInText, format, unbound()), sdjwt.Malformed, "exp")
		wantRefusal(t, verdict(heldBySub, format, bound()), sdjwt.KeyBindingInvalid, "no holder key")
	}
	wantValid(t, verdict(of2023, sdjwt.FormatVC2023, unbound()))
	wantRefusal(t, verdict(of2023, sdjwt.FormatVC, unbound()), sdjwt.WrongType, "dc+sd-jwt")
}

func changedJSON(base, changes string) string {
	return toJSON(changed(object(strings.ReplaceAll(base, "@1", "")), changes))
}

func TestOldFormatsKeepTheirOwnRules(t *testing.T) {
	token := forge(plainHeader, universal(""), member)
	checkRefusals(t, sdjwt.FormatDraft02, bound(), []refusal{
		{"no _sd_alg", forge(plainHeader, `{}`), sdjwt.BadAlgorithm, "_sd_alg"},
		{"an array disclosure", forge(plainHeader, universal(`,"l":[{"...":@2}]`), member, element), sdjwt.BadDisclosure, "no digest"},
		{"a recursive disclosure", forge(plainHeader, universal(""), `["salt","a",[{"_sd":[]}]]`), sdjwt.BadDisclosure, "recursive"},
		{"JSON", flattened(token), sdjwt.Malformed, "no JSON"},
		{"jti outside an envelope", bind(token, holderKey, plainHeader, `{"nonce":null,"jti":"`+nonce+`"}`), sdjwt.KeyBindingInvalid, "no nonce"},
		{"no final tilde in an envelope", envelop(`{"_sd_jwt":"` + strings.TrimSuffix(token, "~") + `"}`), sdjwt.Malformed, "ends with ~"},
		{"an envelope in an envelope", envelop(`{"_sd_jwt":"` + envelop(`{"_sd_jwt":"`+token+`"}`) + `"}`), sdjwt.Malformed, "ends with ~"},
	})
	checkRefusals(t, sdjwt.FormatDraft06, bound(), []refusal{
		{"sd_hash", bind(token, holderKey, bindingHeader, `{}`), sdjwt.KeyBindingInvalid, "_sd_hash"},
		{"disclosures in the header", flattened(token), sdjwt.Malformed, "does not put them"},
		{"kb_jwt", toJSON(changed(topLevel(token), `{"kb_jwt":"a.b.c"}`)), sdjwt.Malformed, "does not put them"},
		{"jti as nonce", envelop(`{"nonce":null,"jti":"` + nonce + `","_sd_jwt":"` + token + `"}`), sdjwt.KeyBindingInvalid, "no nonce"},
		{"two bindings", envelop(`{"_sd_jwt":"` + token + `a.b.c"}`), sdjwt.Malformed, "of its own"},
		{"disclosures inside _js_sd_jwt", envelop(toJSON(sdjwt.Claims{"_js_sd_jwt": topLevel(token)})), sdjwt.Malformed, "beside"},
	})
	checkRefusals(t, sdjwt.FormatVC2023, unbound(), []refusal{
		{"another typ", forge(vcHeader, `{"type":"t"}`), sdjwt.WrongType, "vc+sd-jwt"},
		{"no type", forge(plainHeader, `{"vct":"t"}`), sdjwt.Malformed, "type"},
		{"a hidden iat", forge(plainHeader, universal(""), `["salt","iat",1]`), sdjwt.BadDisclosure, "keeps visible"},
	})
}

func TestSDJWTVCKeepsItsClaimsVisible(t *testing.T) {
	for _, name := range []string{"iss", "nbf", "exp", "cnf", "vct", "vct#integrity", "aka_vcts", "status"} {
		checkRefusals(t, sdjwt.FormatVC, unbound(), []refusal{
			{name, forge(vcHeader, `{"_sd":[@1]}`, `["salt","`+name+`",1]`), sdjwt.BadDisclosure, "keeps visible"},
			{"inside " + name, forge(vcHeader, `{"`+name+`":{"l":[{"...":@1}]}}`, element), sdjwt.BadDisclosure, "keeps visible"},
		})
	}
	wantRefusal(t, verdict(forge(vcHeader, `{"vct":""}`), sdjwt.FormatVC, unbound()), sdjwt.Malformed, "vct")

	older, o := forge(`{"alg":"ES256","typ":"vc+sd-jwt"}`, `{"vct":"t"}`), unbound()
	wantRefusal(t, verdict(older, sdjwt.FormatVC, o), sdjwt.WrongType, "dc+sd-jwt")
	o.Typ = []string{"vc+sd-jwt"}
	wantValid(t, verdict(older, sdjwt.FormatVC, o))
	wantRefusal(t, verdict(forge(vcHeader, `{}`), sdjwt.FormatSDJWT, o), sdjwt.WrongType, "none of those")
}

func TestJSONSerializations(t *testing.T) {
	flat := object(flattened(forge(plainHeader, `{"_sd":[@1]}`, member)))
	first := toJSON(changed(flat, `{"payload":null}`))
	general := func(signatures, more string) string {
		return `{"payload":` + toJSON(flat["payload"]) + `,"signatures":[` + signatures + `]` + more + `}`
	}
	header := func(text string) string { return toJSON(changed(flat, `{"header":`+text+`}`)) }
	wantEqual(t, must(sdjwt.Verify(general(first+`,{"signature":"x"}`, ""), sdjwt.FormatSDJWT, unbound())).Claims, object(`{"a":1}`))
	checkRefusals(t, sdjwt.FormatSDJWT, unbound(), []refusal{
		{"no signatures", general("", ""), sdjwt.Malformed, "signatures array"},
		{"both forms", general(first, `,"signature":"x"`), sdjwt.Malformed, "signatures array"},
		{"disclosures in the second", general(first+","+first, ""), sdjwt.Malformed, "only the first"},
		{"only the second is sound", general(changedJSON(first, `{"signature":"AA"}`)+","+changedJSON(first, `{"header":null}`), ""), sdjwt.BadSignature, ""},
		{"an unprotected alg", header(`{"alg":"none"}`), sdjwt.Malformed, "repeats"},
		{"an unprotected crit", header(`{"crit":["x"]}`), sdjwt.Malformed, "crit"},
		{"a header that is text", header(`"x"`), sdjwt.Malformed, "not an object"},
		{"disclosures as text", header(`{"disclosures":"x"}`), sdjwt.Malformed, "not an array"},
		{"a disclosure that is a number", header(`{"disclosures":[1]}`), sdjwt.Malformed, "not a string"},
		{"a tilde in a disclosure", header(`{"disclosures":["a~b"]}`), sdjwt.BadDisclosure, "base64url"},
		{"kb_jwt that is a number", header(`{"kb_jwt":1}`), sdjwt.Malformed, "not a string"},
	})
}

func TestAProofThatCoversTheDisclosuresCannotBeMovedBesideOthers(t *testing.T) {
	whole := forge(plainHeader, universal(""), member)
	stripped := whole[:strings.IndexByte(whole, '~')+1]
	for _, format := range []sdjwt.Format{sdjwt.FormatDraft02, sdjwt.FormatVC2023} {
		wantValid(t, verdict(stripped+envelop(`{}`), format, bound()))
		checkRefusals(t, format, bound(), []refusal{
			{"_sd_jwt", stripped + envelop(`{"_sd_jwt":"`+whole+`"}`), sdjwt.KeyBindingInvalid, "an envelope stands"},
			{"_js_sd_jwt", stripped + envelop(`{"_js_sd_jwt":{}}`), sdjwt.KeyBindingInvalid, "an envelope stands"},
			{"vp", stripped + envelop(`{"vp":{}}`), sdjwt.KeyBindingInvalid, "an envelope stands"},
			{"sd_hash", stripped + envelop(`{"sd_hash":"`+digest(whole)+`"}`), sdjwt.KeyBindingInvalid, "'s sd_hash does not match"},
			{"_sd_hash", stripped + envelop(`{"_sd_hash":"`+digest(whole)+`"}`), sdjwt.KeyBindingInvalid, "_sd_hash does not match"},
		})
	}
}
