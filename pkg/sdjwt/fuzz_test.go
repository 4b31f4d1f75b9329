package sdjwt_test

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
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

// coversDisclosures reports whether the holder signed what is disclosed.
func (v variant) coversDisclosures() bool {
	return v.envelope || v.format != sdjwt.FormatDraft02 && v.format != sdjwt.FormatVC2023
}

// relayed returns the presentation of a variant, and what a relay can make of it that
// has seen all disclosures.
func (v variant) relayed() []string {
	issued, _, token := v.tokens()
	if v.serialization != sdjwt.Compact {
		return []string{token}
	}
	proof := token[strings.LastIndexByte(token, '~')+1:]
	return []string{token, issued[:strings.IndexByte(issued, '~')+1] + proof, strings.TrimSuffix(issued, "~") + "~" + proof}
}

// FuzzToken checks that no change to a token alters a claim, and that a key binding
// passes only with what its holder disclosed.
func FuzzToken(f *testing.F) {
	for _, v := range variants() {
		if v.coversDisclosures() {
			for _, token := range v.relayed() {
				f.Add(token, uint8(slices.Index(sdjwt.Formats(), v.format)))
			}
		}
	}
	_, plain, _ := variant{sdjwt.FormatVC2023, sdjwt.Compact, false}.tokens()
	f.Add(plain, uint8(slices.Index(sdjwt.Formats(), sdjwt.FormatVC2023)))
	f.Fuzz(func(t *testing.T, token string, index uint8) {
		if parsed, err := sdjwt.Parse(token, sdjwt.GuessFormat(token)); err == nil {
			if _, err := parsed.Outline(); err != nil {
				requireReason(t, err)
			}
		}
		for _, o := range []sdjwt.VerifyOptions{unbound(), bound()} {
			verified, err := sdjwt.Verify(token, formatAt(index), o)
			if err != nil {
				requireReason(t, err)
				return
			}
			text := toJSON(verified.Claims)
			team, salary := strings.Contains(text, `"team":`), strings.Contains(text, `"salary":`)
			altered := team != strings.Contains(text, `"team":"shop"`) || salary != strings.Contains(text, `"salary":1`)
			if altered || verified.Issuer != issuer || verified.Binding != nil && (salary || !team) {
				t.Fatalf("got %s", text)
			}
		}
	})
}

// FuzzBinding checks, for whatever a holder may sign, that a pass had the verifier's
// audience and nonce, a recent time, and the token's hash where the format has one.
func FuzzBinding(f *testing.F) {
	token := forge(vcHeader, universal(""), member)
	for i := range sdjwt.Formats() {
		for _, changes := range []string{`{"sd_hash":"@hash"}`, `{"_sd_hash":"@hash"}`, `{"_sd_jwt":"@token"}`, `{"sd_hash":"x"}`, `{"aud":"x"}`} {
			f.Add(bindingHeader, toJSON(changed(proof(), changes)), false, uint8(i))
		}
		f.Add(plainHeader, toJSON(changed(proof(), `{"_sd_jwt":"@token"}`)), true, uint8(i))
	}
	fill := strings.NewReplacer("@hash", digest(token), "@token", token)
	f.Fuzz(func(t *testing.T, header, payload string, alone bool, index uint8) {
		format, o, payload := formatAt(index), bound(), fill.Replace(payload)
		o.Typ = []string{"dc+sd-jwt"}
		presentation := sign(holderKey, header, payload)
		if !alone {
			presentation = token + presentation
		}
		verified, err := sdjwt.Verify(presentation, format, o)
		if err != nil {
			requireReason(t, err)
			return
		}
		signed, age := object(payload), now.Sub(verified.Binding.IssuedAt)
		covered := alone || signed["sd_hash"] == digest(token) || signed["_sd_hash"] == digest(token) || !variant{format: format}.coversDisclosures()
		if signed["aud"] != audience || signed["nonce"] != nonce && signed["jti"] != nonce || age < 0 || age > sdjwt.DefaultMaxAge || !covered {
			t.Fatalf("%s passes as %s", payload, format)
		}
	})
}

// FuzzCertificates checks that a chain that is read is the header's, byte for byte.
func FuzzCertificates(f *testing.F) {
	der := must(x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, otherKey.Signer.Public(), otherKey.Signer))
	f.Add(der, `,"AA=="`)
	f.Add(der, "")
	f.Fuzz(func(t *testing.T, first []byte, rest string) {
		header := `{"x5c":["` + base64.StdEncoding.EncodeToString(first) + `"` + rest + `]}`
		token, err := sdjwt.Parse(encode(header)+".e30.~", sdjwt.FormatSDJWT)
		var chain []*x509.Certificate
		if err == nil {
			chain, err = token.Certificates()
		}
		if err != nil {
			requireReason(t, err)
		} else if len(chain) != len(object(header)["x5c"].([]any)) || !bytes.Equal(chain[0].Raw, first) {
			t.Fatalf("%s gives another chain", header)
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
