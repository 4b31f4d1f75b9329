package v1alpha1

import (
	"cmp"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apimachinery/pkg/types"
)

// A Format is a document that defines SD-JWTs, or jwt for a plain JWT.
//
// +kubebuilder:validation:Enum=sd-jwt-vc;sd-jwt;w3c-vc;ebsi;sd-jwt-draft-06;sd-jwt-draft-02;sd-jwt-vc-2023;jwt
type Format string

// DefaultFormat is SD-JWT VC.
const DefaultFormat Format = "sd-jwt-vc"

// A NamespaceName is the name of a namespace.
//
// +kubebuilder:validation:MaxLength=63
// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
type NamespaceName = string

// An ObjectName is the name of an object.
//
// +kubebuilder:validation:MaxLength=253
// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$`
type ObjectName = string

// A Path is JSONPath with the leading "$." optional, such as address.city or roles[*].
//
// +kubebuilder:validation:MinLength=1
// +kubebuilder:validation:MaxLength=512
type Path = string

// IssuerKeyRef names an IssuerKey.
type IssuerKeyRef struct {
	// Name of the IssuerKey.
	Name ObjectName `json:"name"`
	// Namespace of the IssuerKey; the referring object's own by default.
	// +optional
	Namespace NamespaceName `json:"namespace,omitempty"`
}

// From resolves the reference for an object in namespace.
func (r IssuerKeyRef) From(namespace string) types.NamespacedName {
	return types.NamespacedName{Namespace: cmp.Or(r.Namespace, namespace), Name: r.Name}
}

// A JWK is a public JSON Web Key.
//
// +kubebuilder:validation:Type=object
// +kubebuilder:pruning:PreserveUnknownFields
type JWK = apiextensionsv1.JSON

// A JWKS is a set of public keys.
type JWKS struct {
	// Keys are public JSON Web Keys.
	// +kubebuilder:validation:items:Type=object
	Keys []JWK `json:"keys"`
}
