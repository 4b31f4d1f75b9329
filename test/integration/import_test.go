package integration

import (
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// tlsSecret returns a key with the entries that cert-manager would write for it.
func tlsSecret(alg sdjwt.Algorithm) (*sdjwt.PrivateKey, map[string]string) {
	key := must(sdjwt.GenerateKey(alg))
	template := &x509.Certificate{DNSNames: []string{"issuer.example"}, NotAfter: time.Now().Add(time.Hour)}
	block := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return key, map[string]string{
		"tls.key": block("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key.Signer))),
		"tls.crt": block("CERTIFICATE", must(x509.CreateCertificate(rand.Reader, template, template, key.Signer.Public(), key.Signer))),
	}
}

// replaceTLS puts another key and certificate in the Secret ca.
func (w *world) replaceTLS(data map[string]string) {
	w.patch(w.secretRef("ca"), fmt.Sprintf("stringData: {tls.key: %q, tls.crt: %q}", data["tls.key"], data["tls.crt"]))
}

func TestAnImportedKeySignsAndAChangedOneIsARotation(t *testing.T) {
	w := newWorld(t)
	first, data := tlsSecret(sdjwt.ES384)
	w.addSecret("ca", "", data)
	w.create("IssuerKey", "corp", "import: {secretName: ca}")
	w.create("PresentationPolicy", "corp", "issuers: [{issuerKeyRef: {name: corp}}], keyBinding: {required: false}")
	w.awaitKey("corp", v1alpha1.ReasonSourceMissing, "kubectl label secret ca --namespace "+w.home+" sdjwt.dev/use=signing-key")
	w.patch(w.secretRef("ca"), "metadata: {labels: {sdjwt.dev/use: signing-key}}")
	old := w.issue("billing", "")
	if header := outline(old).Header; header["alg"] != "ES384" || header["kid"] != first.ID || len(header["x5c"].([]any)) != 1 {
		t.Errorf("header: %v", header)
	}

	second, data := tlsSecret(sdjwt.ES256)
	w.replaceTLS(data)
	w.stepTo(w.staged().Add(-time.Second))
	w.keyStays(first.ID, 2)
	w.step(time.Second)
	fresh := w.awaitRevision("billing", 2)
	if w.expect(valid, old, fresh); kidOf(fresh) != second.ID {
		t.Errorf("signed by %s", kidOf(fresh))
	}

	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRevokeKeys, second.ID)
	w.awaitKey("corp", v1alpha1.ReasonInvalidSpec, "has been withdrawn", "put a new key")
	w.expect(sdjwt.UntrustedIssuer, fresh)
	_, data = tlsSecret(sdjwt.EdDSA)
	w.replaceTLS(data)
	w.expect(valid, old, w.awaitRevision("billing", 3))

	w.delete(w.secretRef("ca"))
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "Restore it")
	w.expect(valid, old)
	for _, write := range w.api.drain() {
		if write == "PUT secrets/ca" || write == "PATCH secrets/ca" || write == "DELETE secrets/ca" {
			t.Errorf("the imported Secret got a %s", write)
		}
	}
}

func TestAKeyThatCannotBeImportedSaysWhy(t *testing.T) {
	w := newWorld(t)
	key, data := tlsSecret(sdjwt.ES384)
	_, other := tlsSecret(sdjwt.ES384)
	w.addSecret("mixed", v1alpha1.UseSigningKey, map[string]string{"tls.key": data["tls.key"], "tls.crt": other["tls.crt"]})
	w.addSecret("jwk", v1alpha1.UseSigningKey, map[string]string{"private": string(must(key.JWK())), "public": string(must(key.Public().MarshalJSON()))})
	for name, c := range map[string]struct{ spec, reason, mention string }{
		"mixed":  {"import: {secretName: mixed}", v1alpha1.ReasonInvalidSpec, "for another key"},
		"misfit": {"import: {secretName: jwk, key: private}, algorithm: ES256", v1alpha1.ReasonInvalidSpec, "use ES384"},
		"public": {"import: {secretName: jwk, key: public}", v1alpha1.ReasonInvalidSpec, "no private part"},
		"entry":  {"import: {secretName: jwk}", v1alpha1.ReasonSourceMissing, "no entry tls.key"},
		"good":   {"import: {secretName: jwk, key: private}", v1alpha1.ReasonKeyActive, key.ID},
	} {
		w.create("IssuerKey", name, c.spec)
		w.awaitKey(name, c.reason, c.mention)
	}
}

func TestARestoredImportWaitsForItsRing(t *testing.T) {
	w := newWorld(t)
	_, data := tlsSecret(sdjwt.ES256)
	w.addSecret("ca", v1alpha1.UseSigningKey, data)
	w.addKey("import: {secretName: ca}, rotation: {publishAhead: 0s}")
	old := w.issue("billing", "")
	_, data = tlsSecret(sdjwt.ES256)
	w.replaceTLS(data)
	w.awaitRevision("billing", 2)
	backup := w.backUp()
	w.wipe(backup)

	w.start()
	w.restore(backup["key"], backup["list"], backup["secret"], backup["credential"])
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "corp-signing-key is missing")
	w.restore(backup["ring"])
	w.keyWith(2)
	w.expect(valid, old)
}
