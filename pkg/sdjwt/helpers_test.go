package sdjwt_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"errors"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	issuer   = "did:example:issuer"
	audience = "https://verifier.example"
	nonce    = "n-1"
)

var (
	now                            = time.Unix(1_800_000_000, 0)
	issuerKey, holderKey, otherKey = fixedKey(1), fixedKey(2), fixedKey(3)
	holderPublic                   = holderKey.Public()
	holderJWK                      = string(must(holderPublic.MarshalJSON()))
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// fixedKey is the same in every process, as fuzzing needs.
func fixedKey(seed byte) *sdjwt.PrivateKey {
	return must(sdjwt.NewPrivateKey(must(ecdsa.ParseRawPrivateKey(elliptic.P256(), bytes.Repeat([]byte{seed}, 32))), ""))
}

func object(text string) sdjwt.Claims { return must(jsonvalue.ParseObject([]byte(text))) }

func toJSON(value any) string { return string(must(jsonvalue.Marshal(value))) }

// changed returns base with the members of changes. A null removes one.
func changed(base sdjwt.Claims, changes string) sdjwt.Claims {
	out := maps.Clone(base)
	for name, value := range object(changes) {
		if out[name] = value; value == nil {
			delete(out, name)
		}
	}
	return out
}

func encode(text string) string { return jose.Encode([]byte(text)) }

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return jose.Encode(sum[:])
}

// sign makes a JWT of exactly this text, so that tests can build what Issue never would.
func sign(key *sdjwt.PrivateKey, header, payload string) string {
	text := encode(header) + "." + encode(payload)
	return text + "." + jose.Encode(must(jose.Sign(string(key.Algorithm), key.Signer, []byte(text))))
}

const (
	plainHeader   = `{"alg":"ES256"}`
	bindingHeader = `{"alg":"ES256","typ":"kb+jwt"}`
)

// forge builds an SD-JWT by hand. In the payload and in each disclosure, @1 stands
// for the digest of the first disclosure, and so on; one refers only to earlier ones.
func forge(header, payload string, disclosures ...string) string {
	var digests []string
	tail := "~"
	for i, text := range disclosures {
		encoded := encode(strings.NewReplacer(digests...).Replace(text))
		digests, tail = append(digests, "@"+string(rune('1'+i)), `"`+digest(encoded)+`"`), tail+encoded+"~"
	}
	return sign(issuerKey, header, strings.NewReplacer(digests...).Replace(payload)) + tail
}

// proof is the payload of a sound key binding, less its hash.
func proof() sdjwt.Claims { return sdjwt.Claims{"aud": audience, "nonce": nonce, "iat": now.Unix()} }

// bind adds a key binding JWT by hand, with changes to its payload.
func bind(token string, key *sdjwt.PrivateKey, header, changes string) string {
	payload := proof()
	payload["sd_hash"] = digest(token)
	return token + sign(key, header, toJSON(changed(payload, changes)))
}

func issueOptions(format sdjwt.Format, disclosable ...string) sdjwt.IssueOptions {
	o := sdjwt.IssueOptions{
		Key: issuerKey, Issuer: issuer, IssuedAt: now, ExpiresAt: now.Add(time.Hour), Holder: &holderPublic, Disclosable: disclosable,
	}
	switch format {
	case sdjwt.FormatVC, sdjwt.FormatVC2023, sdjwt.FormatW3C, sdjwt.FormatEBSI:
		o.Type = "Workload"
	}
	return o
}

func presentOptions(disclose ...string) sdjwt.PresentOptions {
	return sdjwt.PresentOptions{Disclose: disclose, Key: holderKey, Audience: audience, Nonce: nonce, Now: now}
}

func bound() sdjwt.VerifyOptions {
	return sdjwt.VerifyOptions{Keys: sdjwt.KeySet{issuerKey.Public()}, Now: now, Audience: audience, KeyBinding: sdjwt.KeyBinding{Nonce: nonce}}
}

func unbound() sdjwt.VerifyOptions {
	o := bound()
	o.KeyBinding = sdjwt.KeyBinding{NotRequired: true}
	return o
}

func receive(token string, format sdjwt.Format) *sdjwt.Credential {
	return must(sdjwt.Receive(token, format, sdjwt.ReceiveOptions{Keys: bound().Keys, Now: now}))
}

// present issues claims and presents them.
func present(claims sdjwt.Claims, format sdjwt.Format, i sdjwt.IssueOptions, p sdjwt.PresentOptions) string {
	return must(receive(must(sdjwt.Issue(claims, format, i)), format).Present(p))
}

func verdict(token string, format sdjwt.Format, o sdjwt.VerifyOptions) error {
	verified, err := sdjwt.Verify(token, format, o)
	if (verified == nil) == (err == nil) {
		panic("Verify must return a result or an error")
	}
	return err
}

// subjectOf returns the object where a format keeps the issuer's claims.
func subjectOf(claims sdjwt.Claims, format sdjwt.Format) sdjwt.Claims {
	switch format {
	case sdjwt.FormatEBSI:
		return subjectOf(claims["vc"].(sdjwt.Claims), sdjwt.FormatW3C)
	case sdjwt.FormatW3C:
		return claims["credentialSubject"].(sdjwt.Claims)
	}
	return claims
}

func wantValid(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Errorf("refused: %v", err)
	}
}

func wantRefusal(t testing.TB, err error, reason sdjwt.Reason, text string) {
	t.Helper()
	if !errors.Is(err, reason) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %s with %q", err, reason, text)
	}
}

func wantBadOption(t testing.TB, err error, option, text string) {
	t.Helper()
	var bad *sdjwt.OptionError
	if !errors.As(err, &bad) || bad.Option != option || !strings.Contains(bad.Message, text) {
		t.Errorf("got %v, want a fault in %s with %q", err, option, text)
	}
}

func wantEqual(t testing.TB, got, want any) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got)\n%s", diff)
	}
}

// A refusal is a token with the reason that it must get, and words of the message.
type refusal struct {
	name, token string
	reason      sdjwt.Reason
	text        string
}

func checkRefusals(t *testing.T, format sdjwt.Format, o sdjwt.VerifyOptions, refusals []refusal) {
	t.Helper()
	for _, r := range refusals {
		t.Run(r.name, func(t *testing.T) { wantRefusal(t, verdict(r.token, format, o), r.reason, r.text) })
	}
}
