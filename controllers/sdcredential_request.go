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
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
)

// readRequest resolves the spec, and asks the key's grants.
func (p *credentialPass) readRequest(ctx context.Context) error {
	if p.issuer == nil || len(p.issuer.published) == 0 {
		return notReady(p.keyName, p.issuer)
	}
	namespace, err := p.namespace(ctx)
	if err != nil {
		return err
	}
	grants := p.issuer.grants
	if grants != nil {
		if err := grants.Serves(namespace); err != nil {
			return p.notGranted(err)
		}
	}
	request, err := issuance.NewRequest(p.credential, p.issuer.settings, func(source v1alpha1.ClaimSource) ([]byte, error) {
		return p.readSource(ctx, source)
	})
	if err != nil {
		return asObstacle(err)
	}
	inputs, err := request.Digest()
	if err != nil {
		return err
	}
	p.request, p.inputs = request, inputs[:]
	if grants == nil {
		return notReady(p.keyName, p.issuer)
	}
	terms, err := grants.Allow(namespace, request.Types, p.subject)
	if err != nil {
		return p.notGranted(err)
	}
	p.terms = &terms
	return checkTemplate(p.credential.Spec.SecretTemplate)
}

func asObstacle(err error) error {
	if spec, ok := errors.AsType[*issuance.SpecError](err); ok {
		return blocked(v1alpha1.ReasonInvalidSpec, "%v", spec)
	}
	return err
}

func (p *credentialPass) notGranted(why error) error {
	return blocked(v1alpha1.ReasonNotGranted, "IssuerKey %s: %v; change the spec, or ask the key's owner for a grant", p.keyName, why)
}

func (p *credentialPass) namespace(ctx context.Context) (grant.Namespace, error) {
	var namespace corev1.Namespace
	var err error
	if len(p.Namespaces) == 0 {
		err = p.client.Get(ctx, nameIn("", p.owner.Namespace), &namespace)
	}
	return grant.Namespace{Name: p.owner.Namespace, Labels: namespace.Labels}, err
}

func (p *credentialPass) subject() grant.Subject {
	bare := *p.credential
	bare.APIVersion, bare.Kind, bare.Status = v1alpha1.GroupVersion.String(), credentialKind, v1alpha1.SDCredentialStatus{}
	object, _ := runtime.DefaultUnstructuredConverter.ToUnstructured(&bare) // a rule that reads nil refuses
	return grant.Subject{Claims: p.request.Claims, Hidden: p.request.Hidden, Object: object}
}

func (p *credentialPass) readSource(ctx context.Context, source v1alpha1.ClaimSource) ([]byte, error) {
	kind, ref, read := "configmap", source.ConfigMapKeyRef, p.configMapEntries
	if source.SecretKeyRef != nil {
		kind, ref, read = "secret", source.SecretKeyRef, p.secretEntries
	}
	name := nameIn(p.owner.Namespace, ref.Name)
	entries, err := read(ctx, name)
	if err != nil {
		return nil, err
	}
	if entries == nil {
		return nil, blocked(v1alpha1.ReasonSourceMissing, "The %s %s is missing or lacks its label; create it and run: %s",
			kind, ref.Name, labelHint(kind, name, v1alpha1.UseClaims))
	}
	value, ok := entries[ref.Key]
	if !ok {
		return nil, blocked(v1alpha1.ReasonSourceMissing, "The %s %s has no entry %q; add it, or mend spec.claimsFrom", kind, ref.Name, ref.Key)
	}
	return value, nil
}

func (p *credentialPass) secretEntries(ctx context.Context, name types.NamespacedName) (map[string][]byte, error) {
	secret, err := find[corev1.Secret](ctx, p.client, name)
	if secret == nil {
		return nil, err
	}
	if secret.Labels[v1alpha1.LabelUse] != v1alpha1.UseClaims || secret.Annotations[annotationIssuerKey] != "" {
		return nil, blocked(v1alpha1.ReasonSourceMissing, "The secret %s is labelled for another use, and claims come only from one with %s=%s; copy the value to a Secret of its own",
			name.Name, v1alpha1.LabelUse, v1alpha1.UseClaims)
	}
	entries := map[string][]byte{}
	maps.Copy(entries, secret.Data)
	return entries, nil
}

func (p *credentialPass) configMapEntries(ctx context.Context, name types.NamespacedName) (map[string][]byte, error) {
	configMap, err := find[corev1.ConfigMap](ctx, p.client, name)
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
	return blocked(v1alpha1.ReasonInvalidSpec, "%s", slices.Min(messages)) // the same one each time
}
