package controllers

import (
	"cmp"
	"context"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
)

const credentialKind = "SDCredential"

// readSecret finds an SDCredential's Secret and its receipt.
func (r *credentialReconciler) readSecret(ctx context.Context, credential *v1alpha1.SDCredential) (issuer.Secret, error) {
	secret, err := r.freshSecret(ctx, credential)
	if err != nil {
		return issuer.Secret{}, err
	}
	return r.describeSecret(ctx, secret, credential)
}

// describeSecret takes a Secret as the cache has it, or nil.
func (r *credentialReconciler) describeSecret(ctx context.Context, secret *corev1.Secret, credential *v1alpha1.SDCredential) (_ issuer.Secret, err error) {
	found := issuer.Secret{Name: outputOf(credential).Name, Tenure: tenureOf(secret, credential)}
	switch found.Tenure {
	case issuer.Vacant:
		found.Fault, err = r.checkRivals(ctx, credential)
	case issuer.Foreign:
		found.Fault = conflict(secret)
	default:
		found.Version, found.Digest, found.Chain = secret.ResourceVersion, receipt.Digest(secret.Annotations[cachedDigest]), secret.Annotations[cachedChain]
		found.ChainEnd, _ = time.Parse(time.RFC3339, secret.Annotations[cachedChainEnd]) // zero without a chain
		found.Untidy = !equality.Semantic.DeepEqual(dressed(secret, credential).ObjectMeta, secret.ObjectMeta)
		var note *receipt.Receipt
		if note, err = r.admit(ctx, secret); note != nil && note.Holder().NamespacedName == client.ObjectKeyFromObject(credential) {
			found.Receipt = note
		}
	}
	return found, err
}

func tenureOf(secret *corev1.Secret, credential *v1alpha1.SDCredential) issuer.Tenure {
	if secret == nil {
		return issuer.Vacant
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
			return issuer.Ownerless
		}
	case owner.UID == credential.UID:
		return issuer.Owned
	case owner.Kind == credentialKind && owner.Name == credential.Name && strings.HasPrefix(owner.APIVersion, v1alpha1.GroupVersion.Group+"/"):
		return issuer.Predecessor
	}
	return issuer.Foreign
}

// conflict names whoever holds a Secret, so that no one deletes what is in use.
func conflict(secret *corev1.Secret) *issuer.Fault {
	holder := "is not this SDCredential's"
	if owner := metav1.GetControllerOfNoCopy(secret); owner != nil {
		holder = "belongs to " + owner.Kind + " " + owner.Name
	} else if key := secret.Annotations[annotationIssuerKey]; key != "" {
		holder = "belongs to IssuerKey " + key
	} else if note, err := receipt.Peek(secret.Annotations[receipt.Annotation]); err == nil {
		holder = "was made for SDCredential " + note.Holder().Name
	}
	return issuer.Faultf(v1alpha1.ReasonSecretConflict, "Secret %s %s, so it is left alone; set another spec.secretName", secret.Name, holder)
}

// freshSecret reads past the cache if that is behind, or hides a Secret that lacks
// the label.
func (r *credentialReconciler) freshSecret(ctx context.Context, credential *v1alpha1.SDCredential) (*corev1.Secret, error) {
	name, owner := outputOf(credential), client.ObjectKeyFromObject(credential)
	secret, err := find[corev1.Secret](ctx, r.client, name)
	if err != nil {
		return nil, err
	}
	secret, sure := r.written.secret(owner, secret)
	ready := meta.FindStatusCondition(credential.Status.Conditions, v1alpha1.ConditionReady)
	if !sure || secret == nil && ready != nil && (credential.Status.Revision > 0 || ready.Reason == v1alpha1.ReasonSecretConflict) {
		if secret, err = find[corev1.Secret](ctx, r.live, name); err != nil {
			return nil, err
		}
		if secret != nil {
			keepDigest(secret)
		}
		r.written.sawSecret(owner, secret)
	}
	return secret, nil
}

// checkRivals gives a free name to the oldest object that wants it, and among
// equals to the first by name.
func (r *credentialReconciler) checkRivals(ctx context.Context, credential *v1alpha1.SDCredential) (*issuer.Fault, error) {
	rivals, err := r.writersOf(ctx, outputOf(credential))
	first := credential
	for i, rival := range rivals {
		if cmp.Or(rival.CreationTimestamp.Compare(first.CreationTimestamp.Time), strings.Compare(rival.Name, first.Name)) < 0 {
			first = &rivals[i]
		}
	}
	if first.Name != credential.Name {
		return issuer.Faultf(v1alpha1.ReasonSecretConflict, "SDCredential %s names Secret %s too, and comes first; set another spec.secretName", first.Name, outputOf(first).Name), nil
	}
	return nil, err
}
