package sdjwt_test

import (
	"crypto"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// dissect returns the signed payload and the disclosures of a compact token.
func dissect(token string) (sdjwt.Claims, []string) {
	parts := strings.Split(token, "~")
	return must(jose.ParseJWT(parts[0])).Payload, parts[1 : len(parts)-1]
}

func issue(claims string, o sdjwt.IssueOptions) string {
	o.Key = issuerKey
	return must(sdjwt.Issue(object(claims), sdjwt.FormatSDJWT, o))
}

func TestValuesComeBackExactly(t *testing.T) {
	// The last name is the one that makes jwx's jwt package sign an extra claim.
	const claims = `{"big":9007199254740993,"decimal":0.10,"exponent":1E+400,"false":false,"zero":0,"null":null,"":"",
		"list":[[],{},null,-0],"text":"é😀\u0000\u2028<&>","a\":1,\"role":"admin"}`
	for _, paths := range [][]string{nil, {"*"}, {"$..*"}} {
		token := issue(claims, sdjwt.IssueOptions{Disclosable: paths})
		wantEqual(t, must(sdjwt.Verify(token, sdjwt.FormatSDJWT, unbound())).Claims, object(claims))
	}
}

func TestTimesAreWrittenAsIntegers(t *testing.T) {
	payload, _ := dissect(issue(`{}`, sdjwt.IssueOptions{IssuedAt: now.Add(time.Millisecond), ExpiresAt: now.Add(time.Hour)}))
	wantEqual(t, toJSON(payload), `{"_sd_alg":"sha-256","exp":1800003600,"iat":1800000000,"nbf":1800000000}`)
}

func TestEachHash(t *testing.T) {
	for name, hash := range map[sdjwt.Hash]crypto.Hash{
		sdjwt.SHA256: crypto.SHA256, sdjwt.SHA384: crypto.SHA384, sdjwt.SHA512: crypto.SHA512,
		sdjwt.SHA3x256: crypto.SHA3_256, sdjwt.SHA3x384: crypto.SHA3_384, sdjwt.SHA3x512: crypto.SHA3_512,
	} {
		o := issueOptions(sdjwt.FormatSDJWT, "a")
		o.Hash = name
		token := present(sdjwt.Claims{"a": strings.Repeat("x", 3000)}, sdjwt.FormatSDJWT, o, presentOptions("a"))
		wantValid(t, verdict(token, sdjwt.FormatSDJWT, bound()))
		payload, disclosures := dissect(token)
		h := hash.New()
		h.Write([]byte(disclosures[0]))
		wantEqual(t, []any{payload["_sd_alg"], payload["_sd"]}, []any{string(name), []any{jose.Encode(h.Sum(nil))}})
	}
}

func TestEachFormatBindsWithItsCredentialsHash(t *testing.T) {
	for _, format := range sdjwt.Formats() {
		o := issueOptions(format)
		o.Hash = sdjwt.SHA512
		wantValid(t, verdict(present(nil, format, o, presentOptions()), format, bound()))
	}
}

func TestSaltsAreFreshAndDigestsHideTheOrder(t *testing.T) {
	salts := map[string]bool{}
	for range 2 {
		payload, disclosures := dissect(issue(toJSON(flatClaims(50)), sdjwt.IssueOptions{Disclosable: []string{"*"}, Decoys: 5}))
		for _, d := range disclosures {
			salt := must(jose.DecodeJSON(d)).([]any)[0].(string)
			salts[salt] = true
			wantEqual(t, len(must(jose.Decode(salt))), 16)
		}
		if !slices.IsSortedFunc(payload["_sd"].([]any), func(a, b any) int { return strings.Compare(a.(string), b.(string)) }) {
			t.Error("the digests are not sorted")
		}
	}
	wantEqual(t, len(salts), 100)
}

func TestDecoys(t *testing.T) {
	counts := func(claims string, o sdjwt.IssueOptions) string {
		o.Disclosable, o.Plain = []string{"*", "roles[*]", "address.*"}, []string{"roles", "address"}
		token := issue(claims, o)
		wantEqual(t, must(sdjwt.Verify(token, sdjwt.FormatSDJWT, unbound())).Claims, object(claims))
		payload, _ := dissect(token)
		return fmt.Sprint(len(payload["_sd"].([]any)), len(payload["roles"].([]any)), len(payload["address"].(sdjwt.Claims)["_sd"].([]any)))
	}
	const full, sparse = `{"a":1,"b":2,"roles":[1,2,3],"address":{"city":1}}`, `{"roles":[],"address":{}}`
	wantEqual(t, counts(full, sdjwt.IssueOptions{Decoys: 2}), "4 5 3")
	wantEqual(t, counts(full, sdjwt.IssueOptions{PadTo: 3}), "3 3 3")
	wantEqual(t, counts(sparse, sdjwt.IssueOptions{PadTo: 3}), "3 3 3")

	places := map[int]bool{}
	for range 64 {
		payload, _ := dissect(issue(`{"l":[null,1]}`, sdjwt.IssueOptions{Disclosable: []string{"l[1]"}, Decoys: 3}))
		places[slices.Index(payload["l"].([]any), nil)] = true
	}
	if len(places) < 2 {
		t.Error("the decoys of an array always stand in one place")
	}
}

func TestHiddenPaths(t *testing.T) {
	claims := object(`{"address":{"city":1},"roles":["read","refund"],"k8s.io":1,"aud":["x"]}`)
	for paths, want := range map[string]string{
		"":                   "",
		"*":                  "address iat ['k8s.io'] roles",
		"address.*":          "address.city",
		"address address.*":  "address address.city",
		"roles[?@=='read']":  "roles[0]",
		"roles[?@=='admin']": "",
		"$..*":               "address address.city iat ['k8s.io'] roles roles[0] roles[1]",
	} {
		got := must(sdjwt.HiddenPaths(claims, sdjwt.FormatVC, issueOptions(sdjwt.FormatVC, strings.Fields(paths)...)))
		wantEqual(t, strings.Join(got, " "), want)
	}
}

func TestIssueRefusesBadClaimsAndPaths(t *testing.T) {
	for _, c := range []struct {
		format                     sdjwt.Format
		claims, path, option, text string
	}{
		{sdjwt.FormatVC, `{"team":1}`, "taem", "Disclosable", "matches no claim"},
		{sdjwt.FormatVC, `{}`, "a[", "Disclosable", "not JSONPath"},
		{sdjwt.FormatVC, `{}`, "$", "Disclosable", "stay visible"},
		{sdjwt.FormatVC, `{}`, "vct", "Disclosable", "stay visible"},
		{sdjwt.FormatVC, `{}`, "cnf.*", "Disclosable", "stay visible"},
		{sdjwt.FormatVC, `{"a":1}`, "['a','exp']", "Disclosable", "stay visible"},
		{sdjwt.FormatVC2023, `{}`, "iat", "Disclosable", "stay visible"},
		{sdjwt.FormatEBSI, `{}`, "credentialSubject.id", "Disclosable", "stay visible"},
		{sdjwt.FormatDraft02, `{"l":[1]}`, "l[*]", "Disclosable", "hide it whole"},
		{sdjwt.FormatDraft02, `{"a":{"b":1}}`, "$..*", "Disclosable", "hide it whole"},
		{sdjwt.FormatDraft02, `{"_sd_jwt":1}`, "*", "Claims", "envelope"},
		{sdjwt.FormatVC, `{"a":[{"_sd":1}]}`, "*", "Claims", "reserved"},
		{sdjwt.FormatVC, `{"a":{"...":1}}`, "*", "Claims", "reserved"},
		{sdjwt.FormatVC, `{"_sd_alg":1}`, "*", "Claims", "reserved"},
		{sdjwt.FormatVC, `{"exp":1}`, "*", "Claims", "written for you"},
		{sdjwt.FormatW3C, `{"issuer":"x"}`, "*", "Claims", "written for you"},
		{sdjwt.FormatW3C, `{"@context":["x"]}`, "*", "Claims", "@context"},
		{sdjwt.FormatW3C, `{"nbf":"soon"}`, "*", "Claims", "nbf"},
		{sdjwt.FormatEBSI, `{"cnf":{"jwk":` + string(must(holderKey.JWK())) + `}}`, "*", "Holder", "private key"},
	} {
		_, err := sdjwt.Issue(object(c.claims), c.format, issueOptions(c.format, c.path))
		wantBadOption(t, err, c.option, c.text)
	}
}

func TestIssueRefusesBadOptions(t *testing.T) {
	type options = sdjwt.IssueOptions
	for _, c := range []struct {
		format       sdjwt.Format
		change       func(*options)
		option, text string
	}{
		{sdjwt.FormatVC, func(o *options) { *o = options{} }, "Key", "private key"},
		{sdjwt.FormatVC, func(o *options) { o.Key = &sdjwt.PrivateKey{Signer: issuerKey.Signer, Algorithm: sdjwt.ES384} }, "Key", "does not fit"},
		{sdjwt.FormatVC, func(o *options) { o.Key = &sdjwt.PrivateKey{Signer: issuerKey.Signer, Algorithm: "none"} }, "Key", "not supported"},
		{sdjwt.FormatVC, func(o *options) { o.Holder = &sdjwt.PublicKey{Key: holderKey.Signer} }, "Holder", "not a public key"},
		{sdjwt.FormatVC, func(o *options) { o.Holder, o.HolderDID = nil, "did:jwk:"+jose.Encode(must(holderKey.JWK())) }, "Holder", "private key"},
		{sdjwt.FormatVC, func(o *options) { o.HolderDID = holderDID }, "Holder", "not both"},
		{sdjwt.FormatVC, func(o *options) { o.Type = "" }, "Type", "needs one"},
		{sdjwt.FormatVC, func(o *options) { o.Typ = "x" }, "Typ", "always"},
		{sdjwt.FormatVC, func(o *options) { o.Hash = "md5" }, "Hash", "unknown"},
		{sdjwt.FormatVC, func(o *options) { o.Serialization = "x" }, "Serialization", "unknown"},
		{sdjwt.FormatVC, func(o *options) { o.Decoys, o.PadTo = 1, 9 }, "Decoys", "not both"},
		{sdjwt.FormatVC, func(o *options) { o.PadTo = 1 }, "PadTo", "raise it"},
		{sdjwt.FormatVC, func(o *options) { o.Plain = []string{"b"} }, "Plain", "matches no claim"},
		{sdjwt.FormatVC, func(o *options) { o.Status = &sdjwt.StatusReference{} }, "Status", "URI"},
		{sdjwt.FormatSDJWT, func(o *options) { o.Typ = "statuslist+jwt" }, "Typ", "another kind"},
		{sdjwt.FormatSDJWT, func(o *options) { o.Type = "x" }, "Type", "no type claim"},
		{sdjwt.FormatDraft02, func(o *options) { o.Serialization = sdjwt.General }, "Serialization", "no JSON"},
		{sdjwt.FormatW3C, func(o *options) { o.Issuer = "" }, "Issuer", "needs an issuer"},
		{sdjwt.FormatEBSI, func(o *options) { o.Issuer = "https://issuer.example" }, "Issuer", "DID"},
		{sdjwt.FormatEBSI, func(o *options) { o.Subject = "x" }, "Subject", "not both"},
	} {
		o := issueOptions(c.format, "*")
		c.change(&o)
		_, err := sdjwt.Issue(sdjwt.Claims{"a": 1}, c.format, o)
		wantBadOption(t, err, c.option, c.text)
	}
}

func TestIssueLeavesTheClaimsAsTheyWere(t *testing.T) {
	const text = `{"credentialSubject":{"a":[1]}}`
	for _, format := range sdjwt.Formats() {
		claims := object(text)
		must(sdjwt.Issue(claims, format, issueOptions(format, "*")))
		wantEqual(t, claims, object(text))
	}
}
