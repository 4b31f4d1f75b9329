package controllers

import (
	"context"
	"maps"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
)

func (r *credentialReconciler) readSource(ctx context.Context, namespace string, source v1alpha1.ClaimSource) ([]byte, error) {
	kind, ref, read := "configmap", source.ConfigMapKeyRef, r.configMapEntries
	if source.SecretKeyRef != nil {
		kind, ref, read = "secret", source.SecretKeyRef, r.secretEntries
	}
	name := nameIn(namespace, ref.Name)
	entries, err := read(ctx, name)
	if err != nil {
		return nil, err
	}
	if entries == nil {
		return nil, issuer.Faultf(v1alpha1.ReasonSourceMissing, "The %s %s is missing or lacks its label; create it and run: %s",
			kind, ref.Name, issuer.LabelHint(kind, name, v1alpha1.UseClaims))
	}
	value, ok := entries[ref.Key]
	if !ok {
		return nil, issuer.Faultf(v1alpha1.ReasonSourceMissing, "The %s %s has no entry %q; add it, or fix spec.claimsFrom", kind, ref.Name, ref.Key)
	}
	return value, nil
}

func (r *credentialReconciler) secretEntries(ctx context.Context, name types.NamespacedName) (map[string][]byte, error) {
	secret, err := find[corev1.Secret](ctx, r.client, name)
	if secret == nil {
		return nil, err
	}
	if secret.Labels[v1alpha1.LabelUse] != v1alpha1.UseClaims || secret.Annotations[keyring.OwnerAnnotation] != "" {
		return nil, issuer.Faultf(v1alpha1.ReasonSourceMissing, "The secret %s is labelled for another use, and claims come only from one with %s=%s; copy the value to a Secret of its own",
			name.Name, v1alpha1.LabelUse, v1alpha1.UseClaims)
	}
	entries := map[string][]byte{}
	maps.Copy(entries, secret.Data)
	return entries, nil
}

func (r *credentialReconciler) configMapEntries(ctx context.Context, name types.NamespacedName) (map[string][]byte, error) {
	configMap, err := find[corev1.ConfigMap](ctx, r.client, name)
	if configMap == nil {
		return nil, err
	}
	entries := map[string][]byte{}
	maps.Copy(entries, configMap.BinaryData)
	for key, text := range configMap.Data {
		entries[key] = []byte(text)
	}
	return entries, nil
}
