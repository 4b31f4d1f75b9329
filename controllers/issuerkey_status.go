package controllers

import (
	"context"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
)

// publish writes the marks and then the status, so that no key is in use while a
// backup of its IssuerKey would lack them.
func (p *keyPass) publish(ctx context.Context) error {
	if err := p.mark(ctx); err != nil {
		return fmt.Errorf("annotating the IssuerKey: %w", err)
	}
	status, err := p.keyStatus()
	if err != nil {
		return err
	}
	ready := metav1.Condition{Type: v1alpha1.ConditionReady, Reason: v1alpha1.ReasonKeyActive, Message: p.readyMessage(), ObservedGeneration: p.issuer.generation}
	news := report(&status.Conditions, ready, p.issuer.obstacle, p.now)
	if equality.Semantic.DeepEqual(status, &p.key.Status) {
		return nil
	}
	p.key.Status = *status
	if err := p.client.Status().Update(ctx, p.key); err != nil {
		return fmt.Errorf("writing the IssuerKey's status: %w", err)
	}
	p.warn(p.key, news)
	return nil
}

func (o *operator) warn(object client.Object, news *metav1.Condition) {
	if news != nil {
		o.events.Eventf(object, nil, corev1.EventTypeWarning, news.Reason, "Reconcile", "%s", news.Message)
	}
}

func (p *keyPass) mark(ctx context.Context) error {
	if p.issuer.signer == nil {
		return nil
	}
	marked := p.key.DeepCopy()
	metav1.SetMetaDataAnnotation(&marked.ObjectMeta, v1alpha1.AnnotationHasKey, p.issuer.signer.ID)
	if p.ring.Rotated != "" {
		marked.Annotations[v1alpha1.AnnotationRotated] = p.ring.Rotated
	}
	if equality.Semantic.DeepEqual(marked.Annotations, p.key.Annotations) {
		return nil
	}
	if err := p.client.Patch(ctx, marked, client.MergeFromWithOptions(p.key, client.MergeFromWithOptimisticLock{})); err != nil {
		return err
	}
	p.key = marked
	return nil
}

func (p *keyPass) keyStatus() (*v1alpha1.IssuerKeyStatus, error) {
	status := p.key.Status.DeepCopy()
	status.ObservedGeneration, status.JWKS = p.issuer.generation, nil
	for _, key := range p.issuer.published {
		jwk, err := key.MarshalJSON()
		if err != nil {
			return nil, err
		}
		if status.JWKS == nil {
			status.JWKS = new(v1alpha1.JWKS)
		}
		status.JWKS.Keys = append(status.JWKS.Keys, v1alpha1.JWK{Raw: jwk})
	}
	if p.ring != nil {
		status.Issuer, status.NextRotation = p.issuer.settings.Name, timeOrNil(p.ring.NextRotation(p.wanted))
	}
	if p.issuer.signer != nil {
		status.ActiveKeyID = p.issuer.signer.ID
	} else if !slices.ContainsFunc(p.issuer.published, hasID(status.ActiveKeyID)) {
		status.ActiveKeyID = ""
	}
	return status, nil
}

// readyMessage also speaks of requests that do nothing, which would otherwise pass
// for done.
func (p *keyPass) readyMessage() string {
	if p.issuer.obstacle != nil {
		return ""
	}
	notes := []string{"Key " + p.issuer.signer.ID + " signs"}
	if next := p.ring.At(keyring.Next); next != nil {
		notes = append(notes, "Key "+next.Public.ID+" is published and signs next")
	}
	if p.wanted.Imports && p.wanted.Rotate != "" {
		notes = append(notes, "An imported key rotates only when its Secret changes")
	}
	for i, id := range p.wanted.Withdraw {
		if !keyring.Names(p.ring.Withdrawn, id) {
			notes = append(notes, fmt.Sprintf("Entry %d of %s names no key of this IssuerKey; check it against status.jwks", i+1, v1alpha1.AnnotationRevokeKeys))
		}
	}
	return strings.Join(notes, ". ")
}
