package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
)

const (
	// ringEntry holds the ring in its Secret.
	ringEntry = "keyring.json"
	// annotationIssuerKey says whose ring a Secret holds. It goes by name, so that
	// the Secret outlives its IssuerKey and comes back to a restored one.
	annotationIssuerKey = "sdjwt.dev/issuer-key"
)

func (p *keyPass) hadKey() bool {
	return p.key.Annotations[v1alpha1.AnnotationHasKey] != "" || len(p.wanted.Listed) > 0
}

// openRing returns the stored ring, or a new one where one may be started. It
// returns neither a ring nor an error while the key to import cannot be used.
func (p *keyPass) openRing() (*keyring.Ring, error) {
	name := ringSecretOf(p.key)
	loss := "is missing"
	if p.secret != nil {
		if p.secret.Annotations[annotationIssuerKey] != p.key.Name {
			return nil, p.notOurs()
		}
		if p.secret.Labels[v1alpha1.LabelUse] != v1alpha1.UseSigningKey {
			return nil, blocked(v1alpha1.ReasonKeyLost, "Secret %s lacks its label; run: %s --overwrite", name.Name, labelHint("secret", name, v1alpha1.UseSigningKey))
		}
		ring, err := keyring.Decode(p.secret.Data[ringEntry])
		if err == nil && ring.Format != p.issuer.settings.Format {
			return nil, blocked(v1alpha1.ReasonSecretConflict,
				"Secret %s holds keys for the format %s, and a key signs one format; set another spec.secretName", name.Name, ring.Format)
		}
		if err == nil {
			return ring, nil
		}
		loss = fmt.Sprintf("is damaged (%v)", err)
	}
	if (p.secret != nil || p.hadKey()) && !p.mayStartOver() {
		return nil, blocked(v1alpha1.ReasonKeyLost,
			"Secret %s %s. Restore it from a backup, or ask for a rotation: kubectl annotate issuerkey %s --namespace %s %s=$(date +%%s) --overwrite",
			name.Name, loss, p.key.Name, p.key.Namespace, v1alpha1.AnnotationRotate)
	}
	if w := p.wanted; w.Imports && (w.Imported == nil || keyring.Names(w.Withdraw, w.Imported.ID)) {
		return nil, nil
	}
	return keyring.New(p.issuer.settings.Format, cmp.Or(p.keptIssuer(), p.defaultIssuer())), nil
}

func (p *keyPass) notOurs() error {
	name := p.secret.Name
	if p.hadKey() && p.secret.Annotations[annotationIssuerKey] == "" && p.secret.Data[ringEntry] != nil {
		return blocked(v1alpha1.ReasonKeyLost, "Secret %s lacks its annotation; run: kubectl annotate secret %s --namespace %s %s=%s",
			name, name, p.key.Namespace, annotationIssuerKey, p.key.Name)
	}
	return blocked(v1alpha1.ReasonSecretConflict, "Secret %s is not this IssuerKey's, so it is left alone; set another spec.secretName, or use spec.import", name)
}

// keptIssuer is the default issuer that a lost ring had, or "".
func (p *keyPass) keptIssuer() string {
	if p.key.Spec.Issuer != "" {
		return ""
	}
	return p.key.Status.Issuer
}

// mayStartOver reports whether a lost ring may be replaced: on a new request, or
// when the imported key is the active one and the status still lists the others.
func (p *keyPass) mayStartOver() bool {
	w := p.wanted
	if p.secret == nil && w.Imported != nil && w.Imported.ID == p.key.Status.ActiveKeyID {
		p.wanted.Longest = w.MaxDuration // what it has signed is no longer known
		return true
	}
	return !slices.Contains([]string{"", p.key.Annotations[v1alpha1.AnnotationRotated]}, w.Rotate)
}

func (p *keyPass) storeRing(ctx context.Context, ring []byte) (err error) {
	name := ringSecretOf(p.key)
	if p.secret == nil {
		err = p.client.Create(ctx, &corev1.Secret{
			ObjectMeta: metav1.ObjectMeta{
				Namespace: name.Namespace, Name: name.Name,
				Labels:      map[string]string{v1alpha1.LabelUse: v1alpha1.UseSigningKey},
				Annotations: map[string]string{annotationIssuerKey: p.key.Name},
			},
			Data: map[string][]byte{ringEntry: ring},
		})
	} else {
		if p.secret.Data == nil {
			p.secret.Data = map[string][]byte{}
		}
		if old := p.secret.Data[ringEntry]; len(old) > 0 {
			if _, damage := keyring.Decode(old); damage != nil { // someone may yet mend it
				p.secret.Data[fmt.Sprintf("damaged-%d.json", p.now.Unix())] = old
			}
		}
		p.secret.Data[ringEntry] = ring
		err = p.client.Update(ctx, p.secret)
	}
	if err != nil {
		return fmt.Errorf("writing Secret %s: %w", name.Name, err)
	}
	return nil
}
