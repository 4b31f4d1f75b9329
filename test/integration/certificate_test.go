package integration

import (
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// certify gives a TLS Secret's entries a certificate for this time, and returns its x5c form.
func certify(key *sdjwt.PrivateKey, data map[string]string, from, until time.Time) string {
	template := &x509.Certificate{DNSNames: []string{"issuer.example"}, NotBefore: from, NotAfter: until}
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Signer.Public(), key.Signer))
	data["tls.crt"] = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	return base64.StdEncoding.EncodeToString(der)
}

// importCertified makes corp an imported key whose certificate is valid for so long.
func (w *world) importCertified(life time.Duration) (*sdjwt.PrivateKey, map[string]string) {
	key, data := tlsSecret(sdjwt.ES256)
	certify(key, data, w.now(), w.now().Add(life))
	w.addSecret("ca", v1alpha1.UseSigningKey, data)
	w.addKey("import: {secretName: ca}")
	return key, data
}

func leafOf(token string) any { return outline(token).Header["x5c"].([]any)[0] }

func TestAKeyIsReadyOnlyWhileItsCertificateIsValid(t *testing.T) {
	w := newWorld(t)
	key, data := tlsSecret(sdjwt.ES256)
	from, until := w.now().Add(time.Minute), w.now().Add(20*time.Minute)
	certify(key, data, from, until)
	w.addSecret("ca", v1alpha1.UseSigningKey, data)
	w.create("IssuerKey", "corp", "import: {secretName: ca}")
	w.create("PresentationPolicy", "corp", "issuers: [{issuerKeyRef: {name: corp}}], keyBinding: {required: false}")
	w.awaitKey("corp", v1alpha1.ReasonCertificateNotValid, "not valid before", from.UTC().Format(time.RFC3339))
	w.stepTo(from)
	token := w.issue("billing", "")

	w.stepTo(until.Add(-time.Second))
	w.keyStays(key.ID, 1)
	w.step(time.Second)
	w.awaitKey("corp", v1alpha1.ReasonCertificateNotValid, "expired at", until.UTC().Format(time.RFC3339))
	w.addCredential("late", "")
	w.await("late", v1alpha1.ReasonIssuerNotReady, v1alpha1.ReasonCertificateNotValid)
	w.await("billing", v1alpha1.ReasonIssuerNotReady, v1alpha1.ReasonCertificateNotValid)
	w.expect(valid, token)

	renewed := certify(key, data, w.now(), w.now().Add(time.Hour))
	w.replaceTLS(data)
	if leafOf(w.awaitRevision("late", 1)) != renewed {
		t.Error("the credential lacks the renewed certificate")
	}
}

func TestARenewedCertificateOfTheSameKeyReachesCredentialsAndLists(t *testing.T) {
	w := newWorld(t)
	key, data := tlsSecret(sdjwt.ES256)
	w.addSecret("ca", v1alpha1.UseSigningKey, data)
	w.addKey("import: {secretName: ca}")
	w.issue("billing", "")
	w.patch(w.secretRef(ringSecret), "immutable: true") // the operator's copy need not follow

	renewed := certify(key, data, w.now(), w.now().Add(2*time.Hour))
	w.replaceTLS(data)
	if leafOf(w.awaitRevision("billing", 2)) != renewed {
		t.Error("the credential lacks the renewed certificate")
	}
	w.until("the list has it too", func() bool { return leafOf(w.lists()[0].Spec.Token+"~") == renewed })
	w.keyStays(key.ID, 1)
}

func TestACredentialThatCannotBeIssuedAnewIsReadyOnlyUntilItsChainExpires(t *testing.T) {
	w := newWorld(t)
	key, data := w.importCertified(time.Hour)
	w.issue("billing", "")
	w.patch(w.secretRef("billing"), "immutable: true")
	certify(key, data, w.now(), w.now().Add(48*time.Hour))
	w.replaceTLS(data)
	w.awaitCondition("billing", v1alpha1.ConditionRenewable, v1alpha1.ReasonWriteFailed)
	w.await("billing", v1alpha1.ReasonIssued)
	w.step(time.Hour)
	w.await("billing", v1alpha1.ReasonWriteFailed)
}

func TestAnActiveKeyWhoseCertificateExpiresDuringARotationIsNotReady(t *testing.T) {
	w := newWorld(t)
	key, _ := w.importCertified(time.Minute)
	next, data := tlsSecret(sdjwt.ES256)
	w.replaceTLS(data)
	signsAt := w.staged()
	w.step(time.Minute)
	w.awaitKey("corp", v1alpha1.ReasonCertificateNotValid, "the active key", "The next key signs at "+signsAt.UTC().Format(time.RFC3339))
	w.stepTo(signsAt)
	if w.activeAfter(key.ID) != next.ID {
		t.Error("another key signs")
	}
}
