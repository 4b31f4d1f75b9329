package sdjwt_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var rsaSigner = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })

func keyFor(alg sdjwt.Algorithm) *sdjwt.PrivateKey {
	if alg[0] == 'P' || alg[0] == 'R' {
		return must(sdjwt.NewPrivateKey(rsaSigner(), alg))
	}
	return must(sdjwt.GenerateKey(alg))
}

func TestEachAlgorithmSignsAndBinds(t *testing.T) {
	for alg, hash := range map[sdjwt.Algorithm]string{
		sdjwt.ES256: "sha-256", sdjwt.ES384: "sha-384", sdjwt.ES512: "sha-512", sdjwt.EdDSA: "sha-256", sdjwt.Ed25519: "sha-256",
		sdjwt.PS256: "sha-256", sdjwt.PS384: "sha-384", sdjwt.PS512: "sha-512", sdjwt.RS256: "sha-256", sdjwt.RS384: "sha-384", sdjwt.RS512: "sha-512",
	} {
		key := must(sdjwt.ParsePrivateKey(must(keyFor(alg).JWK())))
		public := key.Public()
		i, p, o := issueOptions(sdjwt.FormatVC, "*"), presentOptions("*"), bound()
		i.Key, i.Holder, p.Key = key, &public, key
		wantValid(t, json.Unmarshal(must(json.Marshal(sdjwt.KeySet{public})), &o.Keys))
		token := must(must(sdjwt.ReceiveUnverified(must(sdjwt.Issue(nil, sdjwt.FormatVC, i)), sdjwt.FormatVC)).Present(p))
		wantValid(t, verdict(token, sdjwt.FormatVC, o))
		payload, _ := dissect(token)
		wantEqual(t, []any{key.Algorithm, payload["_sd_alg"]}, []any{alg, hash})
		if _, secret := payload["cnf"].(sdjwt.Claims)["jwk"].(sdjwt.Claims)["d"]; secret {
			t.Errorf("%s: cnf holds the private key", alg)
		}
	}
}

func TestAKeyVerifiesOnlyItsOwnAlgorithm(t *testing.T) {
	o := unbound()
	o.Keys = sdjwt.KeySet{keyFor(sdjwt.PS256).Public()}
	wantRefusal(t, verdict(sign(keyFor(sdjwt.RS256), `{"alg":"RS256"}`, `{}`)+"~", sdjwt.FormatSDJWT, o), sdjwt.BadAlgorithm, "does not fit")

	edwards := keyFor(sdjwt.EdDSA)
	o.Keys = sdjwt.KeySet{edwards.Public()}
	wantValid(t, verdict(sign(edwards, `{"alg":"Ed25519"}`, `{}`)+"~", sdjwt.FormatSDJWT, o))
}

func TestKeySetsHoldOnlyPublicSignatureKeys(t *testing.T) {
	read := func(entries ...string) (keys sdjwt.KeySet, _ error) {
		err := json.Unmarshal([]byte(`{"keys":[`+strings.Join(entries, ",")+`]}`), &keys)
		return keys, err
	}
	forEncryption, forWrapping := changedJSON(holderJWK, `{"use":"enc"}`), changedJSON(holderJWK, `{"key_ops":["wrapKey"]}`)
	wantEqual(t, len(must(read(forEncryption, forWrapping, `{"kty":"AKP"}`, holderJWK))), 1)
	for want, entries := range map[string][]string{
		"private key":   {holderJWK, string(must(holderKey.JWK()))},
		"signature key": {forEncryption},
		"not a point":   {changedJSON(holderJWK, `{"x":"AA"}`)},
	} {
		if _, err := read(entries...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if err := json.Unmarshal(must(holderKey.JWK()), new(sdjwt.PublicKey)); err == nil || !strings.Contains(err.Error(), "private key") {
		t.Errorf("got %v", err)
	}
}

func TestAPrivateKeyDoesNotPrint(t *testing.T) {
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%x"} {
		wantEqual(t, fmt.Sprintf(verb+verb, issuerKey, *issuerKey), strings.Repeat(`private key "`+issuerKey.ID+`"`, 2))
	}
	wantEqual(t, string(must(json.Marshal(issuerKey))), `{"ID":"`+issuerKey.ID+`","Algorithm":"ES256","Certificates":null}`)
}

func TestCertificatesAreReadButNotTrusted(t *testing.T) {
	der := must(x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, otherKey.Signer.Public(), otherKey.Signer))
	carrying := func(chain ...[]byte) *sdjwt.Token {
		key := &sdjwt.PrivateKey{Signer: otherKey.Signer, Algorithm: sdjwt.ES256, Certificates: chain}
		return must(sdjwt.Parse(must(sdjwt.Issue(nil, sdjwt.FormatSDJWT, sdjwt.IssueOptions{Key: key})), sdjwt.FormatSDJWT))
	}
	ten := slices.Repeat([][]byte{der}, 10)
	wantEqual(t, must(carrying(ten...).Certificates())[9].Raw, der)
	_, err := carrying(der).Verify(unbound())
	wantRefusal(t, err, sdjwt.BadSignature, "")
	_, err = carrying(append(ten, der)...).Certificates()
	wantRefusal(t, err, sdjwt.LimitExceeded, "10 certificates")
	_, err = carrying(der[1:]).Certificates()
	wantRefusal(t, err, sdjwt.Malformed, "not a certificate")
}

func TestOnlyTheVerifierOpensAnEncryptedPresentation(t *testing.T) {
	token := forge(plainHeader, held, member)
	for _, alg := range []sdjwt.Algorithm{sdjwt.ES256, sdjwt.ES384, sdjwt.ES512, sdjwt.PS256} {
		key := keyFor(alg)
		sealed := must(sdjwt.Encrypt(token, key.Public()))
		wantEqual(t, []any{sdjwt.IsEncrypted(sealed), must(sdjwt.Decrypt(sealed, key))}, []any{true, token})

		parts := strings.Split(sealed, ".")
		parts[3] = parts[3][4:]
		_, err := sdjwt.Decrypt(strings.Join(parts, "."), key)
		wantRefusal(t, err, sdjwt.Malformed, "damaged")
		_, err = sdjwt.Decrypt(sealed, otherKey)
		wantRefusal(t, err, sdjwt.Malformed, "JWE")
	}
	if _, err := sdjwt.Encrypt(token, keyFor(sdjwt.EdDSA).Public()); err == nil || !strings.Contains(err.Error(), "cannot encrypt") {
		t.Errorf("got %v", err)
	}
	largest := strings.Repeat("x", sdjwt.MaxTokenSize)
	must(sdjwt.Decrypt(must(sdjwt.Encrypt(largest, otherKey.Public())), otherKey))
	_, err := sdjwt.Decrypt(largest+largest, otherKey)
	wantRefusal(t, err, sdjwt.LimitExceeded, "1 MiB")
	_, err = sdjwt.Decrypt(bind(token, holderKey, bindingHeader, `{}`), otherKey)
	wantRefusal(t, err, sdjwt.Malformed, "not a compact JWE")
	_, err = sdjwt.Decrypt(token, nil)
	wantBadOption(t, err, "Key", "")
}
