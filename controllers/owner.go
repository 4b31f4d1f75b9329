package controllers

import (
	"slices"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

// adopt makes owner, which is of one of our kinds, an object's controller in place of any other.
func adopt(object, owner metav1.Object, kind string) {
	if metav1.IsControlledBy(object, owner) {
		return
	}
	others := slices.DeleteFunc(object.GetOwnerReferences(), func(o metav1.OwnerReference) bool { return o.Controller != nil && *o.Controller })
	object.SetOwnerReferences(slices.Insert(others, 0, metav1.OwnerReference{
		APIVersion: v1alpha1.GroupVersion.String(), Kind: kind, Name: owner.GetName(), UID: owner.GetUID(), Controller: new(true),
	}))
}
