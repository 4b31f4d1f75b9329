package userfile_test

import (
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func inPEM(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func certificate(subject, issuer *sdjwt.PrivateKey) string {
	template := func(key *sdjwt.PrivateKey) *x509.Certificate {
		return &x509.Certificate{Subject: pkix.Name{CommonName: key.ID}, IsCA: true, BasicConstraintsValid: true}
	}
	return inPEM("CERTIFICATE", must(x509.CreateCertificate(rand.Reader, template(subject), template(issuer), subject.Signer.Public(), issuer.Signer)))
}

// forms returns the ways to write a key, with and without its private part.
func forms(key *sdjwt.PrivateKey) (private, public map[string]string) {
	root := must(sdjwt.GenerateKey(sdjwt.ES256))
	pkcs8, jwk := inPEM("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key.Signer))), string(must(key.JWK()))
	jwks := string(must(sdjwt.KeySet{key.Public()}.MarshalJSON()))
	private = map[string]string{
		"PKCS#8": pkcs8, "PKCS#8 on one line": strings.ReplaceAll(pkcs8, "\n", " "), "PKCS#8 with its chain": pkcs8 + certificate(key, root),
		"a private JWK": jwk, "a private JWKS": `{"keys":[` + jwk + `]}`, "a JWK from WebCrypto": `{"key_ops":["sign"],` + jwk[1:],
	}
	public = map[string]string{
		"SPKI":  inPEM("PUBLIC KEY", must(x509.MarshalPKIXPublicKey(key.Signer.Public()))),
		"a JWK": string(must(key.Public().MarshalJSON())), "a JWKS": jwks, "issuer metadata": `{"issuer":"a","jwks":` + jwks + `}`,
		"a certificate":        "Subject: a note\n" + certificate(key, key),
		"a chain":              certificate(key, root) + certificate(root, root),
		"a chain, root on top": certificate(root, root) + certificate(key, root),
	}
	switch signer := key.Signer.(type) {
	case *ecdsa.PrivateKey:
		private["SEC 1"] = inPEM("EC PARAMETERS", []byte{6, 0}) + inPEM("EC PRIVATE KEY", must(x509.MarshalECPrivateKey(signer)))
	case *rsa.PrivateKey:
		private["PKCS#1"] = inPEM("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(signer))
		public["public PKCS#1"] = inPEM("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(&signer.PublicKey))
	}
	for name, text := range private {
		public[name] = text
	}
	return private, public
}

func TestAKeyIsReadInEachFormHoweverItWasSaved(t *testing.T) {
	for _, algorithm := range []sdjwt.Algorithm{sdjwt.ES256, sdjwt.Ed25519, sdjwt.PS256} {
		key := must(sdjwt.GenerateKey(algorithm))
		private, public := forms(key)
		for saving, save := range savings {
			for form, text := range private {
				if got, err := userfile.PrivateKey([]byte(save(text))); err != nil || !jose.SameKey(got.Signer.Public(), key.Signer.Public()) {
					t.Errorf("%s, %s, %s: %v", algorithm, form, saving, err)
				}
			}
			for form, text := range public {
				set, err := userfile.PublicKeys([]byte(save(text)))
				if found, _ := set.Candidates(key.ID, algorithm); len(set) != 1 || len(found) != 1 || !jose.SameKey(found[0].Key, key.Signer.Public()) {
					t.Errorf("%s, %s, %s: %d keys, %v", algorithm, form, saving, len(set), err)
				}
			}
		}
	}
}

func TestCertificatesBesideAKeyBecomeItsChain(t *testing.T) {
	key := must(sdjwt.GenerateKey(sdjwt.ES256))
	private, _ := forms(key)
	if got := must(userfile.PrivateKey([]byte(private["PKCS#8 with its chain"]))); len(got.Certificates) != 1 {
		t.Errorf("%d certificates", len(got.Certificates))
	}
}

func TestWhatIsNotAnIssuersKeyIsNamed(t *testing.T) {
	a, b := must(sdjwt.GenerateKey(sdjwt.ES256)), must(sdjwt.GenerateKey(sdjwt.ES256))
	for _, c := range [][2]string{
		{"", "holds no key"},
		{`{"keys": []}`, "neither a JWK nor a JWKS"},
		{`{"kty": "oct", "k": "c2VjcmV0"}`, "key"},
		{"// note\n{}", "starts with a comment"},
		{certificate(a, a) + certificate(b, b), "not one chain"},
		{inPEM("CERTIFICATE", []byte("x")), "cannot be read"},
		{inPEM("ENCRYPTED PRIVATE KEY", []byte("x")), "remove its passphrase"},
		{certificate(a, a)[:100], "holds no key"},
	} {
		if _, err := userfile.PublicKeys([]byte(c[0])); err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("%q: %v, want %q", c[0], err, c[1])
		}
	}
}

func TestTheKeyForEncryptionIsTheOneMarkedSo(t *testing.T) {
	signing, opening := must(sdjwt.GenerateKey(sdjwt.ES256)), must(sdjwt.GenerateKey(sdjwt.ES256))
	opening.Algorithm = "ECDH-ES"
	other, own := string(must(signing.JWK())), string(must(opening.JWK()))
	marked := []byte(`{"keys":[` + other + `,{"use":"enc",` + own[1:] + `]}`)
	if !jose.SameKey(must(userfile.EncryptionKey(marked)).Key, opening.Signer.Public()) ||
		!jose.SameKey(must(userfile.DecryptionKey(marked)).Signer.Public(), opening.Signer.Public()) {
		t.Error("another key was picked")
	}
	if _, err := userfile.EncryptionKey([]byte(`{"keys":[` + other + `,` + own + `]}`)); err == nil || !strings.Contains(err.Error(), "0 of its 2 keys") {
		t.Error(err)
	}
}

// FuzzKeys checks that keys that were read come back the same from a JWKS, and
// that every reader finds the same key in a file of one.
func FuzzKeys(f *testing.F) {
	_, public := forms(must(sdjwt.GenerateKey(sdjwt.ES256)))
	for _, text := range public {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		set, err := userfile.PublicKeys(data)
		if err != nil {
			return
		}
		written := must(set.MarshalJSON())
		if again := must(must(userfile.PublicKeys(written)).MarshalJSON()); string(again) != string(written) {
			t.Fatalf("%s became %s", written, again)
		}
		if key, err := userfile.PrivateKey(data); err == nil && len(set) == 1 && !jose.SameKey(set[0].Key, key.Signer.Public()) {
			t.Fatal("the file gives a private key and another's public key")
		} else if err == nil && key.Certificates != nil && !jose.SameKey(must(x509.ParseCertificate(key.Certificates[0])).PublicKey, key.Signer.Public()) {
			t.Fatal("the chain starts with another key")
		}
		to, notPublic := userfile.EncryptionKey(data)
		if key, err := userfile.DecryptionKey(data); err == nil && notPublic == nil && !jose.SameKey(to.Key, key.Signer.Public()) {
			t.Fatal("the file encrypts to one key and decrypts with another")
		}
	})
}

func TestPEMHoldsOnlySoManyKeys(t *testing.T) {
	_, public := forms(must(sdjwt.GenerateKey(sdjwt.ES256)))
	must(userfile.PublicKeys([]byte(strings.Repeat(public["SPKI"], 32))))
	if _, err := userfile.PublicKeys([]byte(strings.Repeat(public["SPKI"], 33))); err == nil || !strings.Contains(err.Error(), "limit of 32 PEM blocks") {
		t.Errorf("got %v", err)
	}
}
