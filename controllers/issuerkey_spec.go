package controllers

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"strings"
	"time"
	"unicode"

	corev1 "k8s.io/api/core/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/keyfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const day = 24 * time.Hour

// readSpec fills in all that it can even from a bad spec, since a key must be
// withdrawn and its lists signed whatever else is wrong.
func (p *keyPass) readSpec() (fault error) {
	spec, w := &p.key.Spec, &p.wanted
	duration := func(field string, d v1alpha1.Duration, fallback time.Duration) time.Duration {
		value, err := d.Or(fallback)
		if err != nil {
			fault, value = blocked(v1alpha1.ReasonInvalidSpec, "spec.%s: %v", field, err), fallback
		}
		return value
	}
	w.Every = duration("rotation.every", spec.Rotation.Every, 90*day)
	w.PublishAhead = duration("rotation.publishAhead", spec.Rotation.PublishAhead, 10*time.Minute)
	w.MaxDuration = duration("maxDuration", spec.MaxDuration, issuance.DefaultMaxDuration)
	w.Algorithm, w.Imports = cmp.Or(sdjwt.Algorithm(spec.Algorithm), sdjwt.ES256), spec.Import != nil
	w.Rotate = p.key.Annotations[v1alpha1.AnnotationRotate]
	w.Withdraw = strings.FieldsFunc(p.key.Annotations[v1alpha1.AnnotationRevokeKeys], func(r rune) bool {
		return unicode.IsSpace(r) || strings.ContainsRune(`,;"'[]`, r)
	})
	w.Listed = listedKeys(p.key.Status.JWKS)

	p.issuer = issuer{uid: p.key.UID, generation: p.key.Generation, settings: issuance.Issuer{
		Format: sdjwt.Format(cmp.Or(spec.Format, v1alpha1.DefaultFormat)), Typ: spec.Typ, MaxDuration: w.MaxDuration,
		Holders:   cmp.Or(spec.Holders, v1alpha1.HoldersSecrets),
		HasStatus: spec.StatusList.Enabled == nil || *spec.StatusList.Enabled,
	}}
	return cmp.Or(p.readGrants(), fault)
}

func listedKeys(jwks *v1alpha1.JWKS) (keys sdjwt.KeySet) {
	if jwks == nil {
		return nil
	}
	for _, jwk := range jwks.Keys {
		var key sdjwt.PublicKey
		if key.UnmarshalJSON(jwk.Raw) == nil {
			keys = append(keys, key)
		}
	}
	return keys
}

func (p *keyPass) readGrants() (err error) {
	for i, g := range p.key.Spec.Grants {
		if g.NamespaceSelector != nil && len(p.Namespaces) > 0 {
			return blocked(v1alpha1.ReasonInvalidSpec,
				"spec.grants[%d].namespaceSelector: with --namespaces the operator cannot read a namespace's labels; list namespaces instead", i)
		}
	}
	if p.issuer.grants, err = grant.Compile(p.key); err != nil {
		return blocked(v1alpha1.ReasonInvalidSpec, "%v", err)
	}
	return nil
}

// defaultIssuer is where the verifier serves this key's metadata.
func (p *keyPass) defaultIssuer() string {
	address := p.PublicURL + "/" + p.key.Namespace + "/" + p.key.Name
	if u, err := url.Parse(address); err == nil && p.issuer.settings.Format == sdjwt.FormatEBSI {
		return "did:web:" + url.QueryEscape(u.Host) + strings.ReplaceAll(u.EscapedPath(), "/", ":")
	}
	return address
}

func (p *keyPass) readImportSecret(ctx context.Context) (*corev1.Secret, error) {
	if p.key.Spec.Import == nil {
		return nil, nil
	}
	return find[corev1.Secret](ctx, p.live, nameIn(p.key.Namespace, p.key.Spec.Import.SecretName))
}

func (p *keyPass) readImport(secret *corev1.Secret) error {
	from := p.key.Spec.Import
	if from == nil {
		return nil
	}
	name, entry := nameIn(p.key.Namespace, from.SecretName), cmp.Or(from.Key, corev1.TLSPrivateKeyKey)
	fault := func(reason, format string, args ...any) error {
		message := fmt.Sprintf("spec.import: Secret %s ", name.Name) + fmt.Sprintf(format, args...)
		if p.hadKey() {
			return blocked(v1alpha1.ReasonKeyLost, "%s. Restore it, or rotate by putting a new key in it", message)
		}
		return blocked(reason, "%s", message)
	}
	switch {
	case secret == nil || secret.Labels[v1alpha1.LabelUse] != v1alpha1.UseSigningKey:
		return fault(v1alpha1.ReasonSourceMissing, "is missing or lacks its label; create it and run: %s", labelHint("secret", name, v1alpha1.UseSigningKey))
	case secret.Data[entry] == nil:
		return fault(v1alpha1.ReasonSourceMissing, "has no entry %s; name the right one in spec.import.key", entry)
	}
	key, err := keyfile.Private(secret.Data[entry])
	if err != nil {
		return fault(v1alpha1.ReasonInvalidSpec, "has no usable key in %s: %v", entry, err)
	}
	if key, err = keyring.ImportedKey(key, sdjwt.Algorithm(p.key.Spec.Algorithm)); err != nil {
		return blocked(v1alpha1.ReasonInvalidSpec, "spec.algorithm: %v", err)
	}
	if chain := secret.Data[corev1.TLSCertKey]; len(chain) > 0 {
		if key.Certificates, err = keyfile.Chain(chain, key); err != nil {
			return fault(v1alpha1.ReasonInvalidSpec, "has no usable certificate in %s: %v", corev1.TLSCertKey, err)
		}
	}
	p.wanted.Imported = key
	return nil
}
