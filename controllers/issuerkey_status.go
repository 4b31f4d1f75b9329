package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
)

// Reasons of the events for a key that is no longer published.
const (
	keyWithdrawn = "KeyWithdrawn"
	keyDropped   = "KeyDropped"
)

// publish writes the marks and then the status, and returns the status that is stored.
// The status is written even if the marks are refused, since a withdrawal must not wait.
func (r *keyReconciler) publish(ctx context.Context, o *keyOutcome, i *keyState) (*v1alpha1.IssuerKeyStatus, error) {
	key, markErr := r.mark(ctx, o.key, o.ring)
	stored := &o.key.Status
	status, news, err := o.status(i)
	if err != nil || equality.Semantic.DeepEqual(status, stored) {
		return stored, cmp.Or(err, markErr)
	}
	status.DeepCopyInto(&key.Status)
	if err := r.client.Status().Update(ctx, key); err != nil {
		return stored, fmt.Errorf("writing the IssuerKey's status: %w", err)
	}
	r.warn(key, news)
	listed := listedKeys(key.Status.JWKS)
	for _, former := range o.wanted.Listed {
		switch {
		case hasKey(listed, former.ID):
		case keyring.Names(status.WithdrawnKeys, former.ID):
			r.tell(key, keyWithdrawn, former.ID)
		default:
			r.tell(key, keyDropped, former.ID)
		}
	}
	if len(listed) != len(i.published) || key.Status.ActiveKeyID != status.ActiveKeyID {
		return &key.Status, errors.New("writing the IssuerKey's status: an admission rule changes its keys; exempt it from that rule")
	}
	return &key.Status, markErr
}

func (o *operator) warn(object client.Object, news *metav1.Condition) {
	if news != nil {
		o.events.Eventf(object, nil, corev1.EventTypeWarning, news.Reason, "Reconcile", "%s", news.Message)
	}
}

// mark sets the annotations that a backup of the IssuerKey needs. It returns a copy of the
// object as it is stored.
func (r *keyReconciler) mark(ctx context.Context, key *v1alpha1.IssuerKey, ring *keyring.Ring) (*v1alpha1.IssuerKey, error) {
	marked := key.DeepCopy()
	if active := activeKey(ring); active != nil {
		metav1.SetMetaDataAnnotation(&marked.ObjectMeta, v1alpha1.AnnotationHasKey, active.Public.ID)
		if ring.Rotated != "" {
			marked.Annotations[v1alpha1.AnnotationRotated] = ring.Rotated
		}
	}
	if equality.Semantic.DeepEqual(marked.Annotations, key.Annotations) {
		return marked, nil
	}
	if err := r.client.Patch(ctx, marked, client.MergeFromWithOptions(key, client.MergeFromWithOptimisticLock{})); err != nil {
		return key.DeepCopy(), fmt.Errorf("annotating the IssuerKey: %w", err)
	}
	return marked, nil
}

// status returns the status to store, and a condition that deserves a warning, or nil.
func (o *keyOutcome) status(i *keyState) (_ *v1alpha1.IssuerKeyStatus, news *metav1.Condition, _ error) {
	status := o.key.Status.DeepCopy()
	status.ObservedGeneration, status.RemoteKey, status.JWKS = i.generation, o.source.remoteName, nil
	status.WithdrawnKeys, status.ObservedRotate = o.withdrawn(), o.observedRotate()
	for _, key := range i.published {
		jwk, err := key.MarshalJSON()
		if err != nil {
			return nil, nil, err
		}
		status.JWKS = cmp.Or(status.JWKS, new(v1alpha1.JWKS))
		status.JWKS.Keys = append(status.JWKS.Keys, v1alpha1.JWK{Raw: jwk})
	}
	if o.ring != nil {
		status.Issuer, status.NextRotation = i.settings.Name, timeOrNil(o.ring.NextRotation(o.wanted))
		if !o.wanted.ActiveLost || o.ring.Rotated == o.spec.rotate { // a request to replace a lost key stands until it is stored
			status.ObservedRotate = cmp.Or(o.wanted.Rotate, status.ObservedRotate)
		}
	}
	if active := activeKey(o.ring); active != nil {
		status.ActiveKeyID, status.LongestDuration = active.Public.ID, &metav1.Duration{Duration: i.mayLast}
	} else if !hasKey(i.published, status.ActiveKeyID) {
		status.ActiveKeyID, status.LongestDuration = "", nil
	}

	ready := metav1.Condition{Type: v1alpha1.ConditionReady, Reason: v1alpha1.ReasonKeyActive, Message: o.readyMessage(i), ObservedGeneration: i.generation}
	rotatable := metav1.Condition{Type: v1alpha1.ConditionRotatable, Reason: v1alpha1.ReasonKeyActive, Message: "Nothing stands in the way of a rotation", ObservedGeneration: i.generation}
	return status, cmp.Or(report(&status.Conditions, ready, i.obstacle, o.now), report(&status.Conditions, rotatable, i.rotationObstacle, o.now)), nil
}
