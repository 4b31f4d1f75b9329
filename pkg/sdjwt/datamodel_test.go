package sdjwt_test

import (
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var holderDID = must(did.FromKey(holderPublic.Key))

const ebsiHeader = `{"alg":"ES256","typ":"dc+sd-jwt","kid":"` + issuer + `#`

// ebsi builds an EBSI credential by hand, with changes to its JWT and its vc.
func ebsi(top, vc string) string {
	body := changed(object(`{`+w3cBody+`,"id":"j","credentialSubject":{"id":"`+holderDID+`"}}`), vc)
	payload := changed(sdjwt.Claims{"iss": issuer, "sub": holderDID, "jti": "j", "vc": body}, top)
	return forge(ebsiHeader+issuerKey.ID+`"}`, toJSON(payload))
}

func w3c(changes string) string { return forge(plainHeader, changedJSON(`{`+w3cBody+`}`, changes)) }

func TestDataModelsAreChecked(t *testing.T) {
	const past, future = `"2027-01-15T09:00:00+01:00"`, `"2027-01-15T08:00:01Z"` // now, and a second later
	for format, build := range map[sdjwt.Format]func(string) string{
		sdjwt.FormatW3C:  w3c,
		sdjwt.FormatEBSI: func(vc string) string { return ebsi(`{}`, vc) },
	} {
		wantValid(t, verdict(build(`{"validFrom":`+past+`,"validUntil":`+future+`,"issuer":{"id":"`+issuer+`"}}`), format, unbound()))
		wantValid(t, verdict(build(`{"validFrom":"2027-01-15T08:00:00","validUntil":"2027-01-15T08:00:00.5"}`), format, unbound()))
		checkRefusals(t, format, unbound(), []refusal{
			{"validUntil", build(`{"validUntil":` + past + `}`), sdjwt.Expired, ""},
			{"expirationDate", build(`{"validUntil":` + future + `,"expirationDate":` + past + `}`), sdjwt.Expired, ""},
			{"the first year", build(`{"validUntil":"0001-01-01T00:00:00Z"}`), sdjwt.Expired, ""},
			{"validFrom", build(`{"validFrom":` + future + `}`), sdjwt.NotYetValid, ""},
			{"issuanceDate", build(`{"issuanceDate":` + future + `}`), sdjwt.NotYetValid, ""},
			{"a start in UTC", build(`{"validFrom":"2027-01-15T08:00:01"}`), sdjwt.NotYetValid, "08:00:01Z"},
			{"an end in UTC", build(`{"validUntil":"2027-01-15T08:00:00"}`), sdjwt.Expired, "08:00:00Z"},
			{"a day without a time", build(`{"validFrom":"2024-01-01"}`), sdjwt.Malformed, "validFrom"},
			{"a date as a number", build(`{"validUntil":1900000000}`), sdjwt.Malformed, "validUntil"},
			{"another context", build(`{"@context":["x"]}`), sdjwt.Malformed, "@context"},
			{"no base type", build(`{"type":["x"]}`), sdjwt.Malformed, "VerifiableCredential"},
			{"no issuer", build(`{"issuer":null}`), sdjwt.Malformed, "issuer"},
			{"vp", build(`{"vp":{}}`), sdjwt.Malformed, "vc or vp"},
			{"another kind of status", build(`{"credentialStatus":{}}`), sdjwt.StatusUnknown, ""},
		})
	}
	checkRefusals(t, sdjwt.FormatW3C, unbound(), []refusal{
		{"iss differs", w3c(`{"iss":"x"}`), sdjwt.Malformed, "iss differs"},
		{"a hidden end", forge(plainHeader, `{`+w3cBody+`,"_sd":[@1]}`, `["salt","validUntil",`+future+`]`), sdjwt.BadDisclosure, "keeps visible"},
	})
}

func TestEBSIChecksItsTwinsAndItsPresentation(t *testing.T) {
	token := ebsi(`{}`, `{}`)
	vp := func(top, members string) string {
		return envelop(`{` + top + `"vp":{` + members + `"verifiableCredential":["` + token + `"]}}`)
	}
	wantValid(t, verdict(vp(`"iat":null,"nbf":"2027-01-15T08:00:00Z",`, ""), sdjwt.FormatEBSI, bound()))
	for _, aud := range []string{`["` + audience + `"]`, `["https://other.example","` + audience + `"]`} {
		wantValid(t, verdict(vp(`"aud":`+aud+`,`, ""), sdjwt.FormatEBSI, bound()))
		keyBinding := bind(forge(plainHeader, `{"cnf":{"jwk":`+holderJWK+`}}`), holderKey, bindingHeader, `{"aud":`+aud+`}`)
		wantRefusal(t, verdict(keyBinding, sdjwt.FormatSDJWT, bound()), sdjwt.KeyBindingInvalid, "aud")
	}
	checkRefusals(t, sdjwt.FormatEBSI, bound(), []refusal{
		{"other audiences", vp(`"aud":["https://other.example"],`, ""), sdjwt.KeyBindingInvalid, "aud"},
		{"no audience", vp(`"aud":[],`, ""), sdjwt.KeyBindingInvalid, "aud"},
		{"iss", ebsi(`{"iss":"did:example:other"}`, `{}`), sdjwt.Malformed, "iss differs"},
		{"no iss", ebsi(`{"iss":null}`, `{}`), sdjwt.Malformed, "iss differs"},
		{"sub", ebsi(`{"sub":"did:example:other"}`, `{}`), sdjwt.Malformed, "twin"},
		{"sub among subjects", ebsi(`{}`, `{"credentialSubject":[{"id":"did:example:other"}]}`), sdjwt.Malformed, "twin"},
		{"jti", ebsi(`{"jti":"other"}`, `{}`), sdjwt.Malformed, "twin"},
		{"a kid of another DID", ebsi(`{"iss":"did:example:x"}`, `{"issuer":"did:example:x"}`), sdjwt.Malformed, "kid"},
		{"exp as text", ebsi(`{"exp":"2020-01-01T00:00:00Z"}`, `{}`), sdjwt.Expired, ""},
		{"a key binding JWT", bind(token, holderKey, bindingHeader, `{}`), sdjwt.Malformed, "presentation JWT"},
		{"another presenter", vp(`"iss":"did:example:other",`, ""), sdjwt.KeyBindingInvalid, "iss or holder"},
		{"another holder", vp("", `"holder":"did:example:other",`), sdjwt.KeyBindingInvalid, "iss or holder"},
		{"two credentials", envelop(`{"vp":{"verifiableCredential":["` + token + `","` + token + `"]}}`), sdjwt.Malformed, "exactly one"},
	})
}

// alwaysShown returns the credential as a verifier sees it when nothing is disclosed.
func alwaysShown(claims string, format sdjwt.Format, o sdjwt.IssueOptions) sdjwt.Claims {
	shown := must(sdjwt.Verify(present(object(claims), format, o, sdjwt.PresentOptions{}), format, unbound())).Claims
	if format == sdjwt.FormatEBSI {
		return shown["vc"].(sdjwt.Claims)
	}
	return shown
}

func TestStructuralMembersStayVisible(t *testing.T) {
	for context, dates := range map[string][2]string{
		"https://www.w3.org/ns/credentials/v2":   {"validFrom", "validUntil"},
		"https://www.w3.org/2018/credentials/v1": {"issuanceDate", "expirationDate"},
	} {
		claims := `{"@context":["` + context + `"],"credentialSchema":{"id":"s"},"name":"n","credentialSubject":{"team":"shop"}}`
		for format, subject := range map[sdjwt.Format]string{sdjwt.FormatW3C: `{}`, sdjwt.FormatEBSI: `{"id":"` + holderDID + `"}`} {
			for _, path := range []string{"*", "$..*"} {
				shown := alwaysShown(claims, format, issueOptions(format, path))
				wantEqual(t, changed(shown, `{"iss":null,"exp":null,"cnf":null,"id":null}`), changed(object(claims), `{"name":null,
					"type":["VerifiableCredential","Workload"],"issuer":"`+issuer+`","credentialSubject":`+subject+`,
					"`+dates[0]+`":"2027-01-15T08:00:00Z","`+dates[1]+`":"2027-01-15T09:00:00Z"}`))
			}
			for _, path := range []string{"@context", "@context[*]", "type", "issuer", dates[0], dates[1], "credentialSchema.id", "credentialSubject"} {
				_, err := sdjwt.Issue(object(claims), format, issueOptions(format, path))
				wantBadOption(t, err, "Disclosable", "must stay visible")
			}
		}
	}
}

func TestEachOfSeveralSubjectsStaysVisible(t *testing.T) {
	const format, claims = sdjwt.FormatW3C, `{"credentialSubject":[{"a":1},{"a":2,"b":3}]}`
	for path, want := range map[string]string{
		"*": `[{},{}]`, "$..*": `[{},{}]`, "credentialSubject[*]": `[{},{}]`, "credentialSubject[*].a": `[{},{"b":3}]`,
	} {
		wantEqual(t, toJSON(alwaysShown(claims, format, issueOptions(format, path))["credentialSubject"]), want)
	}
	_, err := sdjwt.Issue(object(claims), format, issueOptions(format, "credentialSubject[0]"))
	wantBadOption(t, err, "Disclosable", "must stay visible")
	_, err = sdjwt.Issue(object(claims), sdjwt.FormatEBSI, issueOptions(sdjwt.FormatEBSI))
	wantBadOption(t, err, "Claims", "one object")
	for _, subject := range []string{`[]`, `null`, `"x"`, `[{},1]`} {
		_, err := sdjwt.Issue(object(`{"credentialSubject":`+subject+`}`), format, issueOptions(format))
		wantBadOption(t, err, "Claims", "must be an object")
	}
}

func TestPlainReachesTheSubjectAsDisclosableDoes(t *testing.T) {
	o := issueOptions(sdjwt.FormatW3C, "*")
	for plain, want := range map[string][]string{"*": {}, "team": {"credentialSubject.role", "iat"}} {
		o.Plain = []string{plain}
		wantEqual(t, must(sdjwt.HiddenPaths(object(`{"team":1,"role":2}`), sdjwt.FormatW3C, o)), want)
	}
}

func TestEBSITakesASubjectWhoseDIDHoldsNoKey(t *testing.T) {
	o := issueOptions(sdjwt.FormatEBSI)
	o.Holder, o.Subject = nil, "did:ebsi:company"
	wantEqual(t, toJSON(alwaysShown(`{}`, sdjwt.FormatEBSI, o)["credentialSubject"]), `{"id":"did:ebsi:company"}`)
}

func TestAFilterSaysWhereInACredentialItApplies(t *testing.T) {
	const claims = `{"diagnosis":{"private":true},"team":"shop"}`
	for _, format := range []sdjwt.Format{sdjwt.FormatW3C, sdjwt.FormatEBSI} {
		_, err := sdjwt.Issue(object(claims), format, issueOptions(format, "[?@.private]"))
		wantBadOption(t, err, "Disclosable", "starts with a filter")
		credential := receive(must(sdjwt.Issue(object(claims), format, issueOptions(format, "credentialSubject[?@.private]"))), format)
		_, err = credential.Present(presentOptions("[?!@.private]"))
		wantBadOption(t, err, "Disclose", "starts with a filter")
		shown := must(sdjwt.Verify(must(credential.Present(presentOptions("credentialSubject[?!@.private]"))), format, bound())).Claims
		wantEqual(t, changed(subjectOf(shown, format), `{"id":null}`), object(`{"team":"shop"}`))
	}
}
