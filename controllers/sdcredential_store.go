package controllers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
)

// The keys that were copied from secretTemplate, so that they go when it drops them.
const (
	annotationTemplateLabels      = "sdjwt.dev/template-labels"
	annotationTemplateAnnotations = "sdjwt.dev/template-annotations"
)

// dressed returns a copy of a Secret with the metadata that it should have.
func dressed(stored *corev1.Secret, credential *v1alpha1.SDCredential) *corev1.Secret {
	secret, template := stored.DeepCopy(), credential.Spec.SecretTemplate
	metav1.SetMetaDataLabel(&secret.ObjectMeta, v1alpha1.LabelUse, v1alpha1.UseCredential)
	if secret.Annotations == nil {
		secret.Annotations = map[string]string{}
	}
	apply := func(to, from map[string]string, memo string) {
		for key := range strings.SplitSeq(secret.Annotations[memo], ",") {
			if !strings.HasPrefix(key, v1alpha1.GroupVersion.Group+"/") {
				delete(to, key)
			}
		}
		maps.Copy(to, from)
		if secret.Annotations[memo] = strings.Join(slices.Sorted(maps.Keys(from)), ","); len(from) == 0 {
			delete(secret.Annotations, memo)
		}
	}
	apply(secret.Labels, template.Labels, annotationTemplateLabels)
	apply(secret.Annotations, template.Annotations, annotationTemplateAnnotations)

	adopt(secret, credential, credentialKind)
	return secret
}

// secretRef returns an empty Secret with the name and version that the facts were read from.
func secretRef(f *issuer.Facts) *corev1.Secret {
	return &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: f.Name.Namespace, Name: f.Secret.Name, ResourceVersion: f.Secret.Version}}
}

// secretHeld returns why the Secret cannot be written yet, so that nothing is reserved or
// signed in vain.
func (r *credentialReconciler) secretHeld(f *issuer.Facts) error {
	if err := r.client.Held(secretRef(f)); err != nil {
		return fmt.Errorf("writing Secret %s: %w", f.Secret.Name, err)
	}
	return nil
}

var errSecretChanged = errors.New("the Secret changed meanwhile")

// wholeSecret returns the Secret that the facts were read from, with the data that the
// cache lacks.
func (r *credentialReconciler) wholeSecret(ctx context.Context, f *issuer.Facts) (*corev1.Secret, error) {
	secret, err := find[corev1.Secret](ctx, r.live, nameIn(f.Name.Namespace, f.Secret.Name))
	if err == nil && (secret == nil || secret.ResourceVersion != f.Secret.Version) {
		r.written.doubtSecret(f.Name)
		return nil, errSecretChanged
	}
	return secret, err
}

// storeSecret replaces the operator's entries, and keeps those that others have added. It returns
// what the API server made of that.
func (r *credentialReconciler) storeSecret(ctx context.Context, f *issuer.Facts, data map[string][]byte, signedReceipt string) (_ *corev1.Secret, err error) {
	secret := secretRef(f)
	if f.Secret.Tenure != issuer.Vacant {
		if secret, err = r.wholeSecret(ctx, f); err != nil {
			return nil, err
		}
	}
	replaced := issuance.OwnEntries(secret.Data)
	for name, value := range secret.Data {
		_, wasOurs := replaced[name]
		if _, ours := data[name]; !ours && !wasOurs {
			data[name] = value
		}
	}
	r.addServices(ctx, data, f.Credential)
	secret = dressed(secret, f.Credential)
	secret.Data, secret.Annotations[receipt.Annotation] = data, signedReceipt
	if f.Secret.Tenure == issuer.Vacant {
		return secret, r.wroteSecret(f, secret, r.client.Create(ctx, secret))
	}
	return secret, r.wroteSecret(f, secret, r.client.Update(ctx, secret))
}

// tidySecret puts the metadata right, and leaves the data as it is.
func (r *credentialReconciler) tidySecret(ctx context.Context, f *issuer.Facts) error {
	if !f.Secret.Untidy {
		return nil
	}
	stored, err := r.freshSecret(ctx, f.Credential)
	if err != nil {
		return err
	}
	if stored == nil || stored.ResourceVersion != f.Secret.Version {
		return errSecretChanged
	}
	patch := client.MergeFromWithOptions(stored, client.MergeFromWithOptimisticLock{})
	data, err := patch.Data(dressed(stored, f.Credential))
	if err != nil {
		return err
	}
	secret := secretRef(f) // the answer fills it in
	return r.wroteSecret(f, secret, r.client.Patch(ctx, secret, client.RawPatch(patch.Type(), data)))
}

func (r *credentialReconciler) wroteSecret(f *issuer.Facts, secret *corev1.Secret, err error) error {
	if err != nil {
		r.written.doubtSecret(f.Name)
		return fmt.Errorf("writing Secret %s: %w", f.Secret.Name, err)
	}
	keepDigest(secret)
	r.written.sawSecret(f.Name, secret)
	return nil
}

// removeSecret deletes the Secret that an earlier spec.secretName named.
func (r *credentialReconciler) removeSecret(ctx context.Context, f *issuer.Facts, name string) error {
	former, err := find[corev1.Secret](ctx, r.live, nameIn(f.Name.Namespace, name))
	if err == nil && tenureOf(former, f.Credential) == issuer.Owned {
		err = client.IgnoreNotFound(r.client.Delete(ctx, former, client.Preconditions{UID: &former.UID}))
	}
	return err
}
