package issuer

import (
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
)

const credentialKind = "SDCredential"

// OwnershipOf says whose a Secret is, which may be nil.
func OwnershipOf(secret *corev1.Secret, credential *v1alpha1.SDCredential) Ownership {
	if secret == nil {
		return Missing
	}
	use, owner := secret.Labels[v1alpha1.LabelUse], metav1.GetControllerOfNoCopy(secret)
	switch {
	case use == v1alpha1.UseSigningKey || use == v1alpha1.UseClaims:
	case owner == nil:
		// A sync tool may have dropped the receipt with the owner. The status then
		// still names the Secret.
		note, err := receipt.Peek(secret.Annotations[receipt.Annotation])
		named := err == nil && note.Holder().NamespacedName == client.ObjectKeyFromObject(credential)
		if use == v1alpha1.UseCredential && (named || err != nil && credential.Status.SecretName == secret.Name) {
			return Ownerless
		}
	case owner.UID == credential.UID:
		return Owned
	case owner.Kind == credentialKind && owner.Name == credential.Name && strings.HasPrefix(owner.APIVersion, v1alpha1.GroupVersion.Group+"/"):
		return Predecessor
	}
	return Foreign
}

// Conflict names whoever holds a Secret, so that no one deletes what is in use.
func Conflict(secret *corev1.Secret) *Fault {
	holder := "is not this SDCredential's"
	if owner := metav1.GetControllerOfNoCopy(secret); owner != nil {
		holder = "belongs to " + owner.Kind + " " + owner.Name
	} else if key := secret.Annotations[keyring.OwnerAnnotation]; key != "" {
		holder = "belongs to IssuerKey " + key
	} else if note, err := receipt.Peek(secret.Annotations[receipt.Annotation]); err == nil {
		holder = "was made for SDCredential " + note.Holder().Name
	}
	return Faultf(v1alpha1.ReasonSecretConflict, "Secret %s %s, so it is left alone; set another spec.secretName", secret.Name, holder)
}

// The keys that were copied from secretTemplate, so that they go when it drops them.
const (
	annotationTemplateLabels      = "sdjwt.dev/template-labels"
	annotationTemplateAnnotations = "sdjwt.dev/template-annotations"
)

// WithMetadata returns a copy of a Secret with the metadata that it should have.
func WithMetadata(stored *corev1.Secret, credential *v1alpha1.SDCredential) *corev1.Secret {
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
		secret.Annotations[memo] = strings.Join(slices.Sorted(maps.Keys(from)), ",")
		if len(from) == 0 {
			delete(secret.Annotations, memo)
		}
	}
	apply(secret.Labels, template.Labels, annotationTemplateLabels)
	apply(secret.Annotations, template.Annotations, annotationTemplateAnnotations)

	Adopt(secret, credential, credentialKind)
	return secret
}

// Adopt makes owner, which is of one of our kinds, an object's controller in place of any other.
func Adopt(object, owner metav1.Object, kind string) {
	if metav1.IsControlledBy(object, owner) {
		return
	}
	others := slices.DeleteFunc(object.GetOwnerReferences(), func(o metav1.OwnerReference) bool { return o.Controller != nil && *o.Controller })
	object.SetOwnerReferences(slices.Insert(others, 0, metav1.OwnerReference{
		APIVersion: v1alpha1.GroupVersion.String(), Kind: kind, Name: owner.GetName(), UID: owner.GetUID(), Controller: new(true),
	}))
}
