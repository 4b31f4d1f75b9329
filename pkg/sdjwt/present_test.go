package sdjwt_test

import (
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestReceiveChecksTheCredential(t *testing.T) {
	const format = sdjwt.FormatSDJWT
	token := forge(plainHeader, `{"exp":1800000001}`)
	refusal := func(token string, key *sdjwt.PrivateKey, at time.Time) error {
		_, err := sdjwt.Receive(token, format, sdjwt.ReceiveOptions{Keys: sdjwt.KeySet{key.Public()}, Now: at})
		return err
	}
	wantValid(t, refusal(token, issuerKey, now))
	wantRefusal(t, refusal(token, otherKey, now), sdjwt.BadSignature, "")
	wantRefusal(t, refusal(token, issuerKey, now.Add(time.Second)), sdjwt.Expired, "")
	wantRefusal(t, refusal(token+encode(member)+"~", issuerKey, now), sdjwt.BadDisclosure, "no digest")
	wantRefusal(t, refusal(bind(token, holderKey, bindingHeader, `{}`), issuerKey, now), sdjwt.Malformed, "key binding")
	wantBadOption(t, refusal(token, issuerKey, time.Time{}), "Now", "")
}

func TestPresentRefusesBadOptions(t *testing.T) {
	type options = sdjwt.PresentOptions
	credential := receive(forge(plainHeader, held, member), sdjwt.FormatSDJWT)
	for _, c := range []struct {
		change       func(*options)
		option, text string
	}{
		{func(o *options) { o.Disclose = []string{"b"} }, "Disclose", "matches no claim"},
		{func(o *options) { o.Key = nil }, "Key", "needs the holder's key"},
		{func(o *options) { o.Key = otherKey }, "Key", "not the key"},
		{func(o *options) { o.Key = &sdjwt.PrivateKey{} }, "Key", "not the key"},
		{func(o *options) { o.Audience = "" }, "Audience", ""},
		{func(o *options) { o.Now = time.Time{} }, "Now", ""},
		{func(o *options) { o.Envelope = true }, "Envelope", "no envelope"},
	} {
		o := presentOptions()
		c.change(&o)
		_, err := credential.Present(o)
		wantBadOption(t, err, c.option, c.text)
	}
	_, err := receive(forge(plainHeader, `{}`), sdjwt.FormatSDJWT).Present(presentOptions())
	wantBadOption(t, err, "Key", "bound to no holder key")
}

func TestOutlineTellsPlainFromDisclosedAndWithheld(t *testing.T) {
	token := bind(forge(plainHeader, `{"_sd":["x","y",@1],"l":[{"...":"z"},true]}`, `["salt","a","v"]`), holderKey, bindingHeader, `{}`)
	outline := must(must(sdjwt.Parse(token, sdjwt.FormatSDJWT)).Outline())
	wantEqual(t, outline.Binding["nonce"], nonce)
	wantEqual(t, outline.Payload, sdjwt.Part{Value: object(`{"a":"v","l":[true]}`), Withheld: 2, Parts: []sdjwt.Part{
		{Name: "a", Value: "v", Disclosed: true},
		{Name: "l", Value: []any{true}, Withheld: 1, Parts: []sdjwt.Part{{Value: true}}},
	}})
}
