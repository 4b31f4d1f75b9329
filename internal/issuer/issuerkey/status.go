package issuerkey

import (
	"cmp"
	"errors"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
)

// Status returns the status to store, and a condition that deserves a warning, or nil.
func (o *Outcome) Status() (_ *v1alpha1.IssuerKeyStatus, news *metav1.Condition, _ error) {
	s, status := o.State, o.Key.Status.DeepCopy()
	status.Holders = cmp.Or(o.opened.holders, status.Holders)
	status.ObservedGeneration, status.RemoteKey, status.JWKS = s.Generation, o.source.remoteName, nil
	status.WithdrawnKeys, status.ObservedRotate = o.withdrawn(), o.observedRotate()
	for _, key := range s.Published {
		jwk, err := key.MarshalJSON()
		if err != nil {
			return nil, nil, err
		}
		status.JWKS = cmp.Or(status.JWKS, new(v1alpha1.JWKS))
		status.JWKS.Keys = append(status.JWKS.Keys, v1alpha1.JWK{Raw: jwk})
	}
	if o.ring != nil {
		status.Issuer, status.Holders, status.NextRotation = s.Settings.Name, s.Settings.Holders, nil
		if next := o.ring.NextRotation(o.wanted); !next.IsZero() {
			status.NextRotation = &metav1.Time{Time: next}
		}
		if !o.wanted.ActiveLost || o.ring.Rotated == o.spec.rotate { // a request to replace a lost key stands until it is stored
			status.ObservedRotate = cmp.Or(o.wanted.Rotate, status.ObservedRotate)
		}
	}
	if active := activeKey(o.ring); active != nil {
		status.ActiveKeyID, status.LongestDuration = active.Public.ID, &metav1.Duration{Duration: s.MayLast}
	} else if !hasKey(s.Published, status.ActiveKeyID) {
		status.ActiveKeyID, status.LongestDuration = "", nil
	}

	ready := metav1.Condition{Type: v1alpha1.ConditionReady, Reason: v1alpha1.ReasonKeyActive, Message: o.readyMessage(), ObservedGeneration: s.Generation}
	rotatable := metav1.Condition{Type: v1alpha1.ConditionRotatable, Reason: v1alpha1.ReasonKeyActive, Message: "Nothing stands in the way of a rotation", ObservedGeneration: s.Generation}
	return status, cmp.Or(issuer.SetCondition(&status.Conditions, ready, s.Obstacle, o.Now), issuer.SetCondition(&status.Conditions, rotatable, s.RotationObstacle, o.Now)), nil
}

// Marked returns a copy of the IssuerKey with the annotations that a backup of it needs.
func (o *Outcome) Marked() *v1alpha1.IssuerKey {
	marked := o.Key.DeepCopy()
	if active := activeKey(o.ring); active != nil {
		metav1.SetMetaDataAnnotation(&marked.ObjectMeta, v1alpha1.AnnotationHasKey, active.Public.ID)
		if o.ring.Rotated != "" {
			marked.Annotations[v1alpha1.AnnotationRotated] = o.ring.Rotated
		}
	}
	return marked
}

// Unpublished returns the keys that a status, as the API server has stored it, no longer lists.
// It fails if that lacks what was written.
func (o *Outcome) Unpublished(written, stored *v1alpha1.IssuerKeyStatus) (gone []keyring.Change, err error) {
	listed := listedKeys(stored.JWKS)
	for _, former := range o.wanted.Listed {
		switch {
		case hasKey(listed, former.ID):
		case keyring.Names(written.WithdrawnKeys, former.ID):
			gone = append(gone, keyring.Change{Reason: "KeyWithdrawn", KeyID: former.ID})
		default:
			gone = append(gone, keyring.Change{Reason: "KeyDropped", KeyID: former.ID})
		}
	}
	if len(listed) != len(o.State.Published) || stored.ActiveKeyID != written.ActiveKeyID {
		err = errors.New("an admission rule changes its keys; exempt it from that rule")
	}
	return gone, err
}
