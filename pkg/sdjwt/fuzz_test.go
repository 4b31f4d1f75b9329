package sdjwt_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func formatAt(i uint8) sdjwt.Format { return sdjwt.Formats()[int(i)%len(sdjwt.Formats())] }

func requireReason(t *testing.T, err error) {
	t.Helper()
	var refusal *sdjwt.Error
	if !errors.As(err, &refusal) || !slices.Contains(sdjwt.Reasons(), refusal.Reason) {
		t.Fatalf("a refusal without a reason: %v", err)
	}
}

// FuzzToken checks that no change to a token shows a claim that was not issued, or
// gets a withheld one past a key binding.
func FuzzToken(f *testing.F) {
	for _, v := range variants() {
		_, plain, withBinding := v.tokens()
		f.Add(plain, uint8(slices.Index(sdjwt.Formats(), v.format)))
		f.Add(withBinding, uint8(slices.Index(sdjwt.Formats(), v.format)))
	}
	f.Fuzz(func(t *testing.T, token string, index uint8) {
		format := formatAt(index)
		if parsed, err := sdjwt.Parse(token, sdjwt.GuessFormat(token)); err == nil {
			if _, err := parsed.Outline(); err != nil {
				requireReason(t, err)
			}
		}
		for _, o := range []sdjwt.VerifyOptions{unbound(), bound()} {
			verified, err := sdjwt.Verify(token, format, o)
			if err != nil {
				requireReason(t, err)
				return
			}
			subject := subjectOf(verified.Claims, format)
			if team, shown := subject["team"]; shown && team != "shop" || subject["salary"] != nil || verified.Issuer != issuer {
				t.Fatalf("got %v", verified.Claims)
			}
		}
	})
}

// FuzzPayload checks, for whatever an issuer may sign, that no digest is left in
// the result and that disclosing everything changes nothing.
func FuzzPayload(f *testing.F) {
	for i := range sdjwt.Formats() {
		f.Add(universal(`,"l":[{"...":"x"}],"exp":1e10,"b":{"_sd":[@2]}`), `["s","a",{"c":[1]}]`, `["s","d",null]`, uint8(i))
		f.Add(`{"vct":"t","l":[{"...":@2}]}`, member, `["s",{"_sd":[@1]}]`, uint8(i))
		f.Add(`{"iss":"`+issuer+`","vc":{`+w3cBody+`,"credentialSubject":{"_sd":[@1,@2]}}}`, member, `["s","id","x"]`, uint8(i))
	}
	f.Fuzz(func(t *testing.T, payload, first, second string, index uint8) {
		format, o := formatAt(index), unbound()
		o.Typ = []string{"dc+sd-jwt"}
		token := forge(ebsiHeader+issuerKey.ID+`"}`, payload, first, second)
		verified, err := sdjwt.Verify(token, format, o)
		if err != nil {
			requireReason(t, err)
			return
		}
		if text := toJSON(verified.Claims); strings.Contains(text, `{"_sd":`) || strings.Contains(text, `,"_sd":`) {
			t.Fatalf("got %s", text)
		}
		wantEqual(t, must(must(sdjwt.ReceiveUnverified(token, format)).Present(sdjwt.PresentOptions{Disclose: []string{"$"}})), token)
	})
}

// FuzzIssue checks that whatever Issue signs verifies, with every claim intact.
func FuzzIssue(f *testing.F) {
	for i := range sdjwt.Formats() {
		f.Add(`{"a":{"b":[1,{"c":null}]},"d":"e"}`, "$..*", uint8(i), uint8(0))
		f.Add(`{"credentialSubject":[{"id":"x"}],"name":"n"}`, "*", uint8(i), uint8(2))
	}
	f.Fuzz(func(t *testing.T, text, path string, index, decoys uint8) {
		claims, _ := jsonvalue.ParseObject([]byte(text))
		format := formatAt(index)
		o := issueOptions(format, path)
		o.Decoys = int(decoys % 4)
		token, err := sdjwt.Issue(claims, format, o)
		if bad := new(*sdjwt.OptionError); errors.As(err, bad) {
			return
		}
		wantValid(t, err)
		wantEqual(t, sdjwt.GuessFormat(token), format)
		credential, err := sdjwt.Receive(token, format, sdjwt.ReceiveOptions{Keys: bound().Keys, Now: now})
		if errors.Is(err, sdjwt.Expired) || errors.Is(err, sdjwt.NotYetValid) { // by a date among the claims
			return
		}
		shown := toJSON(must(credential, err).Claims())
		for name, value := range claims {
			if member := toJSON(name) + ":" + toJSON(value); name != "credentialSubject" && !strings.Contains(shown, member) {
				t.Fatalf("%s is not in %s", member, shown)
			}
		}
	})
}
