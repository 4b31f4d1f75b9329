// Package v1alpha1 holds the kinds of the API sdjwt.dev/v1alpha1.
//
// +kubebuilder:object:generate=true
// +groupName=sdjwt.dev
package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// GroupVersion names this API.
var GroupVersion = schema.GroupVersion{Group: "sdjwt.dev", Version: "v1alpha1"}

// AddToScheme registers the kinds.
func AddToScheme(scheme *runtime.Scheme) error {
	scheme.AddKnownTypes(GroupVersion,
		&IssuerKey{}, &IssuerKeyList{},
		&SDCredential{}, &SDCredentialList{},
		&PresentationPolicy{}, &PresentationPolicyList{},
		&StatusList{}, &StatusListList{},
	)
	metav1.AddToGroupVersion(scheme, GroupVersion)
	return nil
}
