package keyfile_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/keyfile"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func block(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func pkcs8(key crypto.Signer) string {
	return block("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key)))
}

// files returns new keys in every form, each with the key that it holds.
func files() map[string]*sdjwt.PrivateKey {
	ec, ed := must(sdjwt.GenerateKey(sdjwt.ES384)), must(sdjwt.GenerateKey(sdjwt.EdDSA))
	rs := must(rsa.GenerateKey(rand.Reader, 2048))
	named := &sdjwt.PrivateKey{Signer: rs, ID: "corp", Algorithm: sdjwt.RS512}
	sec1 := block("EC PRIVATE KEY", must(x509.MarshalECPrivateKey(ec.Signer.(*ecdsa.PrivateKey))))
	return map[string]*sdjwt.PrivateKey{
		pkcs8(ec.Signer): ec,
		"\uFEFF" + strings.ReplaceAll(pkcs8(ed.Signer), "\n", "\r\n"): ed,
		block("EC PARAMETERS", []byte{1}) + sec1:                      ec,
		block("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(rs)):     must(sdjwt.NewPrivateKey(rs, sdjwt.PS256)),
		"\n" + string(must(named.JWK())):                              named,
		`{"keys":[` + string(must(ed.JWK())) + `]}`:                   ed,
	}
}

func TestPrivateReadsEachForm(t *testing.T) {
	for file, want := range files() {
		got, err := keyfile.Private([]byte(file))
		if err != nil || got.ID != want.ID || got.Algorithm != want.Algorithm || !jose.SameKey(got.Signer.Public(), want.Signer.Public()) {
			t.Errorf("%.30q: got %v (%v)", file, got, err)
		}
	}
}

func TestPrivateNamesTheFault(t *testing.T) {
	key := must(sdjwt.GenerateKey(sdjwt.ES256))
	jwk := string(must(key.JWK()))
	for file, want := range map[string]string{
		"":                                    "0 private keys",
		pkcs8(key.Signer) + pkcs8(key.Signer): "2 private keys",
		block("ENCRYPTED PRIVATE KEY", nil):   "passphrase",
		block("PRIVATE KEY", []byte("junk")):  "not a signing key",
		pkcs8(must(rsa.GenerateKey(rand.Reader, 1024))): "2048",
		string(must(key.Public().MarshalJSON())):        "no private part",
		`{"keys":[` + jwk + "," + jwk + `]}`:            "2 keys",
		strings.Replace(jwk, "ES256", "ES384", 1):       "does not fit",
		jwk[:len(jwk)-1]: "not valid JSON",
	} {
		if _, err := keyfile.Private([]byte(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: got %v, want %q", file, err, want)
		}
	}
}

func certify(name string, key *sdjwt.PrivateKey, parent string, signer *sdjwt.PrivateKey) []byte {
	template := func(name string) *x509.Certificate {
		return &x509.Certificate{Subject: pkix.Name{CommonName: name}, IsCA: name != "leaf", BasicConstraintsValid: true}
	}
	return must(x509.CreateCertificate(rand.Reader, template(name), template(parent), key.Signer.Public(), signer.Signer))
}

func TestChain(t *testing.T) {
	newKey := func() *sdjwt.PrivateKey { return must(sdjwt.GenerateKey(sdjwt.ES256)) }
	rootKey, middleKey, leafKey := newKey(), newKey(), newKey()
	root, middle := certify("root", rootKey, "root", rootKey), certify("middle", middleKey, "root", rootKey)
	leaf := certify("leaf", leafKey, "middle", middleKey)
	file := block("CERTIFICATE", leaf) + pkcs8(leafKey.Signer) + block("CERTIFICATE", middle) + block("CERTIFICATE", root)

	if got, err := keyfile.Chain([]byte(file), leafKey); err != nil || !cmp.Equal(got, [][]byte{leaf, middle}) {
		t.Errorf("got %d certificates (%v), want the leaf and the intermediate", len(got), err)
	}
	if got, err := keyfile.Chain([]byte(block("CERTIFICATE", root)), rootKey); err != nil || len(got) != 1 {
		t.Errorf("a self-signed leaf: %v", err)
	}
	for file, want := range map[string]string{file: "another key", "": "no certificate", block("CERTIFICATE", nil): "damaged"} {
		if _, err := keyfile.Chain([]byte(file), rootKey); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// FuzzPrivate checks that a key that is read can be stored and read again.
func FuzzPrivate(f *testing.F) {
	for file := range files() {
		f.Add([]byte(file))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		key, err := keyfile.Private(data)
		if err != nil {
			return
		}
		again := must(keyfile.Private(must(key.JWK())))
		if again.ID != key.ID || again.Algorithm != key.Algorithm || !jose.SameKey(again.Signer.Public(), key.Signer.Public()) {
			t.Fatal("another key came back")
		}
	})
}
