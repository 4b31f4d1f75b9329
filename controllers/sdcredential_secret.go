package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
)

const credentialKind = "SDCredential"

// The keys that were copied from secretTemplate, so that they go when it drops them.
const (
	annotationTemplateLabels      = "sdjwt.dev/template-labels"
	annotationTemplateAnnotations = "sdjwt.dev/template-annotations"
)

// A tenure says whose a Secret is.
type tenure int

const (
	vacant      tenure = iota // there is none
	owned                     // this object's
	predecessor               // an earlier object's of the same name
	ownerless                 // made for this name, and restored without an owner
	foreign                   // never to be touched
)

func tenureOf(secret *corev1.Secret, credential *v1alpha1.SDCredential) tenure {
	if secret == nil {
		return vacant
	}
	use, owner := secret.Labels[v1alpha1.LabelUse], metav1.GetControllerOfNoCopy(secret)
	switch {
	case use == v1alpha1.UseSigningKey || use == v1alpha1.UseClaims:
	case owner == nil:
		note, err := receipt.Peek(secret.Annotations[receipt.Annotation])
		if err == nil && use == v1alpha1.UseCredential && note.Holder().NamespacedName == client.ObjectKeyFromObject(credential) {
			return ownerless
		}
	case owner.UID == credential.UID:
		return owned
	case owner.Kind == credentialKind && owner.Name == credential.Name && strings.HasPrefix(owner.APIVersion, v1alpha1.GroupVersion.Group+"/"):
		return predecessor
	}
	return foreign
}

// readSecret finds the Secret and its receipt.
func (p *credentialPass) readSecret(ctx context.Context) error {
	secret, err := p.freshSecret(ctx)
	if err != nil {
		return err
	}
	switch p.tenure = tenureOf(secret, p.credential); p.tenure {
	case vacant:
		return p.checkRivals(ctx)
	case foreign:
		return blocked(v1alpha1.ReasonSecretConflict, "Secret %s is not this SDCredential's, so it is left alone; delete it, or set another spec.secretName", secret.Name)
	}
	p.secret = secret
	note, err := p.admit(ctx, secret)
	if note != nil && note.Holder().NamespacedName == p.owner.NamespacedName {
		p.receipt = note
	}
	return err
}

// freshSecret reads past the cache if that is behind, or hides a Secret that lacks
// the label.
func (p *credentialPass) freshSecret(ctx context.Context) (*corev1.Secret, error) {
	name := outputOf(p.credential)
	secret, err := find[corev1.Secret](ctx, p.client, name)
	if err != nil {
		return nil, err
	}
	secret, sure := p.written.secret(p.owner.NamespacedName, secret)
	ready := meta.FindStatusCondition(p.credential.Status.Conditions, v1alpha1.ConditionReady)
	if !sure || secret == nil && ready != nil && (p.credential.Status.Revision > 0 || ready.Reason == v1alpha1.ReasonSecretConflict) {
		if secret, err = find[corev1.Secret](ctx, p.live, name); err != nil {
			return nil, err
		}
		if secret != nil {
			keepDigest(secret)
		}
		p.written.sawSecret(p.owner.NamespacedName, secret)
	}
	return secret, nil
}

// checkRivals gives a free name to the oldest object that wants it, and among
// equals to the first by name.
func (p *credentialPass) checkRivals(ctx context.Context) error {
	rivals, err := p.credentials(ctx, using(usesOutput, outputOf(p.credential)))
	first := p.credential
	for i, rival := range rivals {
		if cmp.Or(rival.CreationTimestamp.Compare(first.CreationTimestamp.Time), strings.Compare(rival.Name, first.Name)) < 0 {
			first = &rivals[i]
		}
	}
	if first.Name != p.credential.Name {
		return blocked(v1alpha1.ReasonSecretConflict, "SDCredential %s names Secret %s too, and comes first; set another spec.secretName", first.Name, outputOf(first).Name)
	}
	return err
}

// dress gives a Secret the metadata that it should have.
func (p *credentialPass) dress(secret *corev1.Secret) {
	template := p.credential.Spec.SecretTemplate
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

	if !metav1.IsControlledBy(secret, p.credential) {
		others := slices.DeleteFunc(secret.OwnerReferences, func(o metav1.OwnerReference) bool { return o.Controller != nil && *o.Controller })
		secret.OwnerReferences = slices.Insert(others, 0, metav1.OwnerReference{
			APIVersion: v1alpha1.GroupVersion.String(), Kind: credentialKind, Name: p.owner.Name, UID: p.owner.UID, Controller: new(true),
		})
	}
}

func (p *credentialPass) storeSecret(ctx context.Context, data map[string][]byte, signedReceipt string) error {
	name := outputOf(p.credential)
	secret := cmp.Or(p.secret.DeepCopy(), &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: name.Namespace, Name: name.Name}})
	p.dress(secret)
	secret.Data, secret.Annotations[receipt.Annotation] = data, signedReceipt
	if p.secret == nil {
		return p.wroteSecret(secret, p.client.Create(ctx, secret))
	}
	return p.wroteSecret(secret, p.client.Update(ctx, secret))
}

// tidySecret mends the metadata, and leaves the data as it is.
func (p *credentialPass) tidySecret(ctx context.Context) error {
	secret := p.secret.DeepCopy()
	if p.dress(secret); equality.Semantic.DeepEqual(secret.ObjectMeta, p.secret.ObjectMeta) {
		return nil
	}
	patch := client.MergeFromWithOptions(p.secret, client.MergeFromWithOptimisticLock{})
	data, err := patch.Data(secret)
	if err != nil {
		return err
	}
	secret.Data = nil // the answer fills it in
	return p.wroteSecret(secret, p.client.Patch(ctx, secret, client.RawPatch(patch.Type(), data)))
}

func (p *credentialPass) wroteSecret(secret *corev1.Secret, err error) error {
	if err != nil {
		p.written.doubtSecret(p.owner.NamespacedName)
		return fmt.Errorf("writing Secret %s: %w", outputOf(p.credential).Name, err)
	}
	keepDigest(secret)
	p.secret = secret
	p.written.sawSecret(p.owner.NamespacedName, secret)
	return nil
}

// removeFormerSecret deletes the Secret that an earlier spec.secretName named.
func (p *credentialPass) removeFormerSecret(ctx context.Context) error {
	name := p.credential.Status.SecretName
	if name == "" || name == p.secret.Name {
		return nil
	}
	former, err := find[corev1.Secret](ctx, p.live, nameIn(p.owner.Namespace, name))
	if err == nil && tenureOf(former, p.credential) == owned {
		err = client.IgnoreNotFound(p.client.Delete(ctx, former, client.Preconditions{UID: &former.UID}))
	}
	p.formerGone = err == nil
	return err
}

// isRace reports whether another writer came first, so that a new look will do.
func isRace(err error) bool {
	return apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) || errors.Is(err, errKeyChanged)
}
