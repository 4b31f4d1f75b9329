package controllers

import (
	"cmp"
	"context"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
)

// describeSecret takes a Secret as the cache has it, or nil.
func (r *credentialReconciler) describeSecret(ctx context.Context, secret *corev1.Secret, credential *v1alpha1.SDCredential) (_ issuer.Secret, err error) {
	found := issuer.Secret{Name: outputOf(credential).Name, Ownership: issuer.OwnershipOf(secret, credential)}
	switch found.Ownership {
	case issuer.Missing:
		found.Fault, err = r.checkRivals(ctx, credential)
	case issuer.Foreign:
		found.Fault = issuer.Conflict(secret)
	default:
		found.Version, found.Digest, found.Chain = secret.ResourceVersion, receipt.Digest(secret.Annotations[cachedDigest]), secret.Annotations[cachedChain]
		found.ChainEnd, _ = time.Parse(time.RFC3339, secret.Annotations[cachedChainEnd]) // zero without a chain
		found.MetadataOutdated = !equality.Semantic.DeepEqual(issuer.WithMetadata(secret, credential).ObjectMeta, secret.ObjectMeta)
		if note := r.receiptOf(secret); note != nil && note.Holder().NamespacedName == client.ObjectKeyFromObject(credential) {
			found.Receipt = note
		}
	}
	return found, err
}

// freshSecret reads past the cache if that is behind, or hides a Secret that lacks
// the label.
func (r *credentialReconciler) freshSecret(ctx context.Context, credential *v1alpha1.SDCredential) (*corev1.Secret, error) {
	name, owner := outputOf(credential), client.ObjectKeyFromObject(credential)
	secret, err := find[corev1.Secret](ctx, r.client, name)
	if err != nil {
		return nil, err
	}
	sure := true
	r.remembered.ifPresent(owner, func(c *credentialRecord) {
		switch last := c.secret; {
		case c.secretInDoubt, last != nil && (secret == nil || last.Name != secret.Name):
			sure = false
		case last != nil && newer(last, secret):
			secret = last
		default:
			c.secret = nil
		}
	})
	ready := meta.FindStatusCondition(credential.Status.Conditions, v1alpha1.ConditionReady)
	if !sure || secret == nil && ready != nil && (credential.Status.Revision > 0 || ready.Reason == v1alpha1.ReasonSecretConflict) {
		if secret, err = find[corev1.Secret](ctx, r.live, name); err != nil {
			return nil, err
		}
		r.sawSecret(owner, secret)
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

// sawSecret remembers a Secret as the API server has it, in the cache's form. It may be nil.
func (r *credentialReconciler) sawSecret(owner types.NamespacedName, secret *corev1.Secret) {
	if secret != nil {
		secret.ManagedFields = nil
		keepDigest(secret)
	}
	r.remembered.update(owner, func(c *credentialRecord) {
		c.secret, c.secretInDoubt = nil, false
		if secret != nil && secret.ResourceVersion != c.cachedSecretVersion {
			c.secret = secret
		}
	})
}

func (r *credentialReconciler) doubtSecret(owner types.NamespacedName) {
	r.remembered.update(owner, func(c *credentialRecord) { c.secret, c.secretInDoubt = nil, true })
}
