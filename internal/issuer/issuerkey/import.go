package issuerkey

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/keyfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// importKey reads the key of spec.import from its Secret, which is nil if absent.
func importKey(owner *v1alpha1.IssuerKey, secret *corev1.Secret, now time.Time) source {
	from := owner.Spec.Import
	name, entry := types.NamespacedName{Namespace: owner.Namespace, Name: from.SecretName}, cmp.Or(from.Key, corev1.TLSPrivateKeyKey)
	unusable := func(reason, format string, args ...any) source {
		message := fmt.Sprintf("spec.import: Secret %s ", name.Name) + fmt.Sprintf(format, args...)
		if hadKey(owner) {
			return source{fault: issuer.Faultf(v1alpha1.ReasonKeyLost, "%s. Restore it, or rotate by putting a new key in it", message)}
		}
		return source{fault: issuer.Faultf(reason, "%s", message)}
	}
	switch {
	case secret == nil || secret.Labels[v1alpha1.LabelUse] != v1alpha1.UseSigningKey:
		return unusable(v1alpha1.ReasonSourceMissing, "is missing or lacks its label; create it and run: %s", issuer.LabelHint("secret", name, v1alpha1.UseSigningKey))
	case secret.Data[entry] == nil:
		return unusable(v1alpha1.ReasonSourceMissing, "has no entry %s; name the right one in spec.import.key", entry)
	}
	key, err := keyfile.Private(secret.Data[entry])
	if err != nil {
		return unusable(v1alpha1.ReasonInvalidSpec, "has no usable key in %s: %v", entry, err)
	}
	if key, err = keyring.ImportedKey(key, sdjwt.Algorithm(owner.Spec.Algorithm)); err != nil {
		return source{fault: issuer.Faultf(v1alpha1.ReasonInvalidSpec, "spec.algorithm: %v", err)}
	}
	if chain := secret.Data[corev1.TLSCertKey]; len(chain) > 0 {
		if key.Certificates, err = keyfile.Chain(chain, key); err != nil {
			return unusable(v1alpha1.ReasonInvalidSpec, "has no usable certificate in %s: %v", corev1.TLSCertKey, err)
		}
	}
	changesAt, err := checkValidity(key.Certificates, now)
	if err != nil {
		return source{changesAt: changesAt, fault: issuer.Faultf(v1alpha1.ReasonCertificateNotValid,
			"spec.import: in %s of Secret %s, %v; put a valid chain there, or remove that entry", corev1.TLSCertKey, name.Name, err)}
	}
	return source{key: key, changesAt: changesAt}
}

// checkValidity returns an error unless every certificate of a chain is valid at now, and
// the time at which that next changes.
func checkValidity(chain [][]byte, now time.Time) (changesAt time.Time, _ error) {
	var ends []time.Time
	for i, der := range chain {
		certificate, err := x509.ParseCertificate(der)
		switch {
		case err != nil:
			return time.Time{}, fmt.Errorf("certificate %d is damaged", i+1)
		case now.Before(certificate.NotBefore):
			return certificate.NotBefore, fmt.Errorf("certificate %d is not valid before %s", i+1, certificate.NotBefore.Format(time.RFC3339))
		case !now.Before(certificate.NotAfter):
			return time.Time{}, fmt.Errorf("certificate %d expired at %s", i+1, certificate.NotAfter.Format(time.RFC3339))
		}
		ends = append(ends, certificate.NotAfter)
	}
	return firstAfter(now, ends...), nil
}

// firstAfter returns the earliest of times that is after now, or zero.
func firstAfter(now time.Time, times ...time.Time) (first time.Time) {
	for _, t := range times {
		if t.After(now) && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}
