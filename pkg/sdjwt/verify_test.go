package sdjwt_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	member  = `["salt","a",1]`
	element = `["salt",1]`
)

func TestRefusesWhatIsNotAnSDJWT(t *testing.T) {
	sound := forge(plainHeader, `{"_sd":[@1]}`, member)
	wantValid(t, verdict(sound, sdjwt.FormatSDJWT, unbound()))
	checkRefusals(t, sdjwt.FormatSDJWT, unbound(), []refusal{
		{"empty", "", sdjwt.Malformed, "three parts"},
		{"no final tilde", strings.TrimSuffix(sound, "~"), sdjwt.Malformed, "ends with ~"},
		{"a bare JWT", sign(issuerKey, plainHeader, "{}"), sdjwt.Malformed, "ends with ~"},
		{"an empty disclosure", sound + "~", sdjwt.Malformed, "empty"},
		{"a line break at the end", sound + "\n", sdjwt.Malformed, "ends with ~"},
		{"a line break inside", sound[:8] + "\n" + sound[8:], sdjwt.Malformed, "base64url"},
		{"padding", strings.Replace(sound, "~", "==~", 1), sdjwt.Malformed, "base64url"},
		{"four parts", strings.Replace(sound, "~", ".e30~", 1), sdjwt.Malformed, "signature"},
		{"the payload is an array", forge(plainHeader, `[]`), sdjwt.Malformed, "not a JSON object"},
		{"crit", forge(`{"alg":"ES256","crit":["x"],"x":1}`, `{}`), sdjwt.Malformed, "crit"},
		{"duplicate header", forge(`{"alg":"none","alg":"ES256"}`, `{}`), sdjwt.Malformed, "two members"},
		{"duplicate claim", forge(plainHeader, `{"a":{"b":1,"\u0062":2}}`), sdjwt.Malformed, "two members"},
		{"invalid UTF-8", forge(plainHeader, "{\"a\":\"\xff\"}"), sdjwt.Malformed, "UTF-8"},
	})
}

func TestRefusesABadSignature(t *testing.T) {
	unsigned := func(alg string) string { return encode(`{"alg":"`+alg+`"}`) + ".e30" }
	publicAsSecret := hmac.New(sha256.New, must(issuerKey.Public().MarshalJSON()))
	publicAsSecret.Write([]byte(unsigned("HS256")))
	byOther := func(header string) string { return sign(otherKey, header, "{}") + "~" }
	checkRefusals(t, sdjwt.FormatSDJWT, unbound(), []refusal{
		{"none", unsigned("none") + ".~", sdjwt.BadAlgorithm, "not supported"},
		{"no alg", forge(`{}`, `{}`), sdjwt.BadAlgorithm, "not supported"},
		{"HMAC", unsigned("HS256") + "." + jose.Encode(publicAsSecret.Sum(nil)) + "~", sdjwt.BadAlgorithm, "not supported"},
		{"another curve's algorithm", forge(`{"alg":"ES384"}`, `{}`), sdjwt.BadAlgorithm, "does not fit"},
		{"RSA's algorithm", forge(`{"alg":"RS256"}`, `{}`), sdjwt.BadAlgorithm, "does not fit"},
		{"no signature", unsigned("ES256") + ".~", sdjwt.BadSignature, ""},
		{"a changed payload", strings.Replace(forge(plainHeader, `{}`), ".e30.", "."+encode(`{"a":1}`)+".", 1), sdjwt.BadSignature, ""},
		{"another key", byOther(plainHeader), sdjwt.BadSignature, ""},
		{"another key under the issuer's kid", byOther(`{"alg":"ES256","kid":"` + issuerKey.ID + `"}`), sdjwt.BadSignature, ""},
		{"a key in the header", byOther(`{"alg":"ES256","jwk":` + toJSON(otherKey.Public()) + `}`), sdjwt.BadSignature, ""},
		{"an unknown kid", forge(`{"alg":"ES256","kid":"x"}`, `{}`), sdjwt.UntrustedIssuer, "kid"},
		{"a status list", forge(`{"alg":"ES256","typ":"application/StatusList+JWT"}`, `{}`), sdjwt.WrongType, "not a credential"},
		{"a key binding", forge(bindingHeader, `{}`), sdjwt.WrongType, "not a credential"},
	})
}

func TestRefusesBadDisclosures(t *testing.T) {
	const reason = sdjwt.BadDisclosure
	with := func(payload string, disclosures ...string) string { return forge(plainHeader, payload, disclosures...) }
	inObject := func(disclosure string) string { return with(`{"_sd":[@1]}`, disclosure) }
	checkRefusals(t, sdjwt.FormatSDJWT, unbound(), []refusal{
		{"an unknown hash", with(`{"_sd_alg":"md5"}`), sdjwt.BadAlgorithm, "_sd_alg"},
		{"a truncated hash", with(`{"_sd_alg":"sha-256-32"}`), sdjwt.BadAlgorithm, "_sd_alg"},
		{"a hash in capitals", with(`{"_sd_alg":"SHA-256"}`), sdjwt.BadAlgorithm, "_sd_alg"},
		{"a null hash", with(`{"_sd_alg":null}`), sdjwt.BadAlgorithm, "_sd_alg"},
		{"a nested _sd_alg", with(`{"a":{"_sd_alg":"sha-256"}}`), reason, "_sd_alg"},
		{"a disclosed _sd_alg", inObject(`["salt","_sd_alg","sha-256"]`), reason, "keeps visible"},
		{"not base64url", with(`{}`) + "*~", reason, "base64url"},
		{"not JSON", inObject(`["salt"`), reason, "JSON"},
		{"invalid UTF-8", inObject("[\"salt\",\"a\",\"\xc3\"]"), reason, "UTF-8"},
		{"duplicate members", inObject(`["salt","a",{"b":1,"b":1}]`), reason, "two members"},
		{"not an array", inObject(`{}`), reason, "two or three"},
		{"four elements", inObject(`["salt","a",1,2]`), reason, "two or three"},
		{"a salt that is a number", inObject(`[1,"a",1]`), reason, "not a string"},
		{"a name that is a number", inObject(`["salt",1,1]`), reason, "not a string"},
		{"two elements for a member", inObject(element), reason, "wrong number"},
		{"three elements for an element", with(`{"l":[{"...":@1}]}`, member), reason, "wrong number"},
		{"the name _sd", inObject(`["salt","_sd",[]]`), reason, "reserved"},
		{"the name ...", inObject(`["salt","...","x"]`), reason, "reserved"},
		{"a name that is plain too", with(`{"a":null,"_sd":[@1]}`, member), reason, "already there"},
		{"a name that is disclosed twice", with(`{"_sd":[@1,@2]}`, member, `["pepper","a",2]`), reason, "already there"},
		{"a name taken inside a disclosure", with(`{"_sd":[@2]}`, member, `["salt","b",{"a":0,"_sd":[@1]}]`), reason, "already there"},
		{"a digest twice", with(`{"_sd":[@1],"b":{"_sd":[@1]}}`, member), reason, "more than once"},
		{"a withheld digest twice", with(`{"_sd":["x"],"l":[{"...":"x"}]}`), reason, "more than once"},
		{"a digest again in a disclosure", with(`{"_sd":[@1,@2]}`, member, `["salt","b",{"_sd":[@1]}]`), reason, "more than once"},
		{"a disclosure twice", with(`{"_sd":[@1]}`, member, member), reason, "twice"},
		{"a disclosure without a digest", with(`{"_sd":["x"]}`, member), reason, "match no digest"},
		{"a digest as a plain value", with(`{"l":[@1]}`, element), reason, "match no digest"},
		{"a child without its parent", with(`{"_sd":["parent"]}`, member, `["salt","b",{"_sd":[@1]}]`), reason, "match no digest"},
		{"_sd is not an array", with(`{"_sd":@1}`, member), reason, "not an array"},
		{"a digest is a number", with(`{"_sd":[1]}`), reason, "not a string"},
		{"an element's digest is null", with(`{"l":[{"...":null}]}`), reason, "not a string"},
		{"... has a neighbour", with(`{"l":[{"...":@1,"b":1}]}`, element), reason, "alone"},
		{"... outside an array", with(`{"b":{"...":@1}}`, element), reason, "alone"},
	})
}

func TestWithheldPartsLeaveNothingBehind(t *testing.T) {
	token := must(sdjwt.Parse(forge(plainHeader, `{"_sd":["w",@2],"o":{"_sd":["x"]},"l":[{"...":"y"},null,{"...":@3}]}`,
		member, `["salt","b",{"c":{"_sd":[@1]},"m":[{"...":"z"}]}]`, element), sdjwt.FormatSDJWT))
	for range 2 { // what a caller does to one result does not reach the next
		claims := must(token.Verify(unbound())).Claims
		wantEqual(t, claims, object(`{"b":{"c":{"a":1},"m":[]},"o":{},"l":[null,1]}`))
		claims["o"].(sdjwt.Claims)["added"], claims["b"].(sdjwt.Claims)["added"] = true, true
	}
}

func TestValidityIsReadAfterTheDisclosures(t *testing.T) {
	o := unbound()
	o.Leeway = 30 * time.Second
	at := func(seconds int64) string { return fmt.Sprint(now.Unix() + seconds) }
	for _, c := range []struct {
		name, value string
		want        error
	}{
		{"exp", at(-29), nil}, {"exp", at(-30) + ".5", nil}, {"exp", at(-30), sdjwt.Expired},
		{"exp", "0", sdjwt.Expired}, {"exp", "-62135596800", sdjwt.Expired}, {"exp", "1e400", nil},
		{"exp", "null", sdjwt.Malformed}, {"exp", `"` + at(60) + `"`, sdjwt.Malformed},
		{"nbf", at(30), nil}, {"nbf", at(31), sdjwt.NotYetValid}, {"nbf", "9223372036854775807", sdjwt.NotYetValid},
		{"iat", at(30), nil}, {"iat", at(31), sdjwt.NotYetValid}, {"iat", "true", sdjwt.Malformed},
		{"aud", `"` + audience + `"`, nil}, {"aud", `["x","` + audience + `"]`, nil},
		{"aud", `"x"`, sdjwt.WrongAudience}, {"aud", "[]", sdjwt.WrongAudience}, {"aud", "null", sdjwt.WrongAudience},
	} {
		plain := forge(plainHeader, fmt.Sprintf(`{%q:%s}`, c.name, c.value))
		disclosed := forge(plainHeader, `{"_sd":[@1]}`, fmt.Sprintf(`["salt",%q,%s]`, c.name, c.value))
		for _, token := range []string{plain, disclosed} {
			if err := verdict(token, sdjwt.FormatSDJWT, o); !errors.Is(err, c.want) {
				t.Errorf("%s %s: got %v, want %v", c.name, c.value, err, c.want)
			}
		}
	}
}

func TestNoZeroValueTurnsACheckOff(t *testing.T) {
	type options = sdjwt.VerifyOptions
	const format = sdjwt.FormatSDJWT
	token := present(nil, format, issueOptions(format), presentOptions())
	with := func(change func(*options)) error {
		o := bound()
		change(&o)
		return verdict(token, format, o)
	}
	wantValid(t, with(func(*options) {}))
	wantBadOption(t, verdict(token, "", bound()), "Format", "unknown")
	wantBadOption(t, verdict(token, format, options{}), "KeyBinding", "exactly one")
	wantBadOption(t, with(func(o *options) { o.KeyBinding.NotRequired = true }), "KeyBinding", "exactly one")
	wantBadOption(t, with(func(o *options) { o.KeyBinding.MaxAge = -1 }), "KeyBinding", "negative")
	wantBadOption(t, with(func(o *options) { o.Audience = "" }), "Audience", "")
	wantBadOption(t, with(func(o *options) { o.Now = time.Time{} }), "Now", "")
	wantBadOption(t, with(func(o *options) { o.Leeway = -1 }), "Leeway", "negative")
	wantRefusal(t, with(func(o *options) { o.Keys = nil }), sdjwt.UntrustedIssuer, "")
	wantRefusal(t, with(func(o *options) { o.Keys = sdjwt.KeySet{{}} }), sdjwt.BadAlgorithm, "")
	wantRefusal(t, with(func(o *options) { o.Typ = []string{""} }), sdjwt.WrongType, "")

	anonymous := unbound()
	anonymous.Audience = ""
	wantRefusal(t, verdict(forge(plainHeader, `{"aud":""}`), format, anonymous), sdjwt.WrongAudience, "")
}

func TestStatus(t *testing.T) {
	const format = sdjwt.FormatVC
	i, o := issueOptions(format, "$..*"), bound()
	i.Status = &sdjwt.StatusReference{URI: "https://issuer.example/list", Index: 7}
	token := present(nil, format, i, presentOptions())
	wantRefusal(t, verdict(token, format, o), sdjwt.StatusUnknown, "nothing was given")

	var asked []sdjwt.StatusReference
	o.CheckStatus = func(entry sdjwt.StatusReference) error { asked = append(asked, entry); return sdjwt.Revoked }
	wantRefusal(t, verdict(token, format, o), sdjwt.Revoked, "")
	wantRefusal(t, verdict(present(nil, format, i, sdjwt.PresentOptions{}), format, o), sdjwt.KeyBindingMissing, "")
	wantEqual(t, asked, []sdjwt.StatusReference{*i.Status})

	o.IgnoreStatus = true
	wantEqual(t, must(sdjwt.Verify(token, format, o)).Status, i.Status)

	o = unbound()
	o.CheckStatus = func(sdjwt.StatusReference) error { return nil }
	for _, status := range []string{`null`, `{"_sd":["x"]}`, `{"status_list":{"uri":"u","idx":-1}}`, `{"status_list":{"uri":"u","idx":0.5}}`, `{"status_list":{"idx":0}}`} {
		wantRefusal(t, verdict(forge(plainHeader, `{"status":`+status+`}`), sdjwt.FormatSDJWT, o), sdjwt.StatusUnknown, "not an entry")
	}
}

func TestTheCacheSparesOnlyTheSignature(t *testing.T) {
	const format = sdjwt.FormatVC
	i := issueOptions(format, "a")
	i.Status = &sdjwt.StatusReference{URI: "u"}
	token := present(sdjwt.Claims{"a": 1}, format, i, presentOptions("a"))
	known := bound()
	known.Cache, known.CheckStatus = sdjwt.NewSignatureCache(8), func(sdjwt.StatusReference) error { return nil }
	wantValid(t, verdict(token, format, known))

	for reason, change := range map[sdjwt.Reason]func(*sdjwt.VerifyOptions){
		sdjwt.Expired:           func(o *sdjwt.VerifyOptions) { o.Now = i.ExpiresAt },
		sdjwt.UntrustedIssuer:   func(o *sdjwt.VerifyOptions) { o.Keys = sdjwt.KeySet{otherKey.Public()} },
		sdjwt.BadSignature:      func(o *sdjwt.VerifyOptions) { o.Keys = sdjwt.KeySet{{Key: otherKey.Public().Key, ID: issuerKey.ID}} },
		sdjwt.KeyBindingInvalid: func(o *sdjwt.VerifyOptions) { o.Audience = "other" },
		sdjwt.Revoked: func(o *sdjwt.VerifyOptions) {
			o.CheckStatus = func(sdjwt.StatusReference) error { return sdjwt.Revoked }
		},
	} {
		o := known
		change(&o)
		wantRefusal(t, verdict(token, format, o), reason, "")
	}
	jwt, rest, _ := strings.Cut(token, "~")
	for range 2 { // a refusal is not remembered as a pass
		wantRefusal(t, verdict(jwt[:strings.LastIndexByte(jwt, '.')]+".~"+rest, format, known), sdjwt.BadSignature, "")
	}
	wantRefusal(t, verdict(jwt+"~"+encode(member)+"~"+rest, format, known), sdjwt.BadDisclosure, "")
	wantRefusal(t, verdict(bind(jwt+"~", otherKey, bindingHeader, `{}`), format, known), sdjwt.KeyBindingInvalid, "not signed")

	cached := testing.AllocsPerRun(10, func() { wantValid(t, verdict(token, format, known)) })
	known.Cache = sdjwt.NewSignatureCache(0)
	if fresh := testing.AllocsPerRun(10, func() { wantValid(t, verdict(token, format, known)) }); cached >= fresh {
		t.Errorf("%v allocations with the cache and %v without: it spared nothing", cached, fresh)
	}
}

func TestATokenVerifiesAgainWhateverBecameOfTheFirstResult(t *testing.T) {
	const format = sdjwt.FormatSDJWT
	o := issueOptions(format, "roles[*]", "address.*")
	token := must(sdjwt.Parse(present(object(`{"roles":["a","b"],"address":{"city":"x"}}`), format, o, presentOptions("roles[1]", "address")), format))
	first := must(token.Verify(bound())).Claims
	want := toJSON(first)
	clear(first["address"].(sdjwt.Claims))
	clear(first)
	if got := toJSON(must(token.Verify(bound())).Claims); got != want || token.Issuer() != o.Issuer {
		t.Errorf("got %s from %q, want %s", got, token.Issuer(), want)
	}
}
