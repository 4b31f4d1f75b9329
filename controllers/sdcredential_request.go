package controllers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
)

// readWish resolves the spec, and asks the key's grants. It fills in all that it can
// before it meets an obstacle.
func (r *credentialReconciler) readWish(ctx context.Context, f *issuer.Facts, key *keyState) (wish issuer.Wish, _ error) {
	if key == nil || len(key.published) == 0 {
		return wish, notReady(f.Key.Name, key)
	}
	if key.grants != nil {
		if err := key.grants.Serves(f.Namespace); err != nil {
			return wish, notGranted(f.Key.Name, err)
		}
	}
	request, err := issuance.NewRequest(f.Credential, key.settings, func(source v1alpha1.ClaimSource) ([]byte, error) {
		return r.readSource(ctx, f.Name.Namespace, source)
	})
	if err != nil {
		return wish, asFault(err)
	}
	inputs, err := request.Digest()
	if err != nil {
		return wish, err
	}
	wish.Request, wish.Inputs = request, inputs[:]
	if key.grants == nil {
		return wish, notReady(f.Key.Name, key)
	}
	terms, err := key.grants.Allow(f.Namespace, request.Types, subject(f.Credential, request.Claims, request.Hidden))
	if err != nil {
		return wish, notGranted(f.Key.Name, err)
	}
	wish.Terms = &terms
	return wish, checkTemplate(f.Credential.Spec.SecretTemplate)
}

func asFault(err error) error {
	if spec, ok := errors.AsType[*issuance.SpecError](err); ok {
		return issuer.Faultf(v1alpha1.ReasonInvalidSpec, "%v", spec)
	}
	return err
}

func notGranted(key types.NamespacedName, why error) error {
	return issuer.Faultf(v1alpha1.ReasonNotGranted, "IssuerKey %s: %v; change the spec, or ask the key's owner for a grant", key, why)
}

// subject returns what a grant's rule sees, which is made only if there is a rule.
func subject(credential *v1alpha1.SDCredential, claims map[string]any, hidden []string) func() grant.Subject {
	return func() grant.Subject {
		bare := *credential
		bare.APIVersion, bare.Kind, bare.Status = v1alpha1.GroupVersion.String(), credentialKind, v1alpha1.SDCredentialStatus{}
		object, _ := runtime.DefaultUnstructuredConverter.ToUnstructured(&bare) // a rule that reads nil refuses
		return grant.Subject{Claims: claims, Hidden: hidden, Object: object}
	}
}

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
			kind, ref.Name, labelHint(kind, name, v1alpha1.UseClaims))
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
	if secret.Labels[v1alpha1.LabelUse] != v1alpha1.UseClaims || secret.Annotations[annotationIssuerKey] != "" {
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

func checkTemplate(template v1alpha1.SecretTemplate) error {
	path := field.NewPath("spec", "secretTemplate")
	faults := append(
		metavalidation.ValidateLabels(template.Labels, path.Child("labels")),
		apivalidation.ValidateAnnotations(template.Annotations, path.Child("annotations"))...)
	var messages []string
	for _, fault := range faults {
		messages = append(messages, fault.Error())
	}
	for _, entries := range []map[string]string{template.Labels, template.Annotations} {
		for key := range entries {
			if strings.HasPrefix(key, v1alpha1.GroupVersion.Group+"/") {
				messages = append(messages, fmt.Sprintf("%s: %s is the operator's to set; remove it", path, key))
			}
		}
	}
	if messages == nil {
		return nil
	}
	return issuer.Faultf(v1alpha1.ReasonInvalidSpec, "%s", slices.Min(messages)) // the same one each time
}
