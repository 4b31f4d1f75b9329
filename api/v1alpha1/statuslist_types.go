package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// StatusListSpec is a Token Status List with the controller's records. It is all
// in the spec, because backups drop a status.
type StatusListSpec struct {
	// Version is the layout of this spec.
	Version int32 `json:"version"`
	// IssuerKeyName names the IssuerKey, in this namespace, whose tokens are listed.
	IssuerKeyName ObjectName `json:"issuerKeyName"`
	// IssuerKeyUID is that object's UID. Another UID there means a restore.
	IssuerKeyUID types.UID `json:"issuerKeyUID"`
	// URI is where tokens say that this list is.
	URI string `json:"uri"`
	// Token is the signed list.
	Token string `json:"token"`
	// Statuses is the list's lst at two bits an entry. It is ahead of Token while
	// the key cannot sign.
	Statuses string `json:"statuses"`
	// Closed says that the list takes no more tokens, and that Records is complete.
	// +optional
	Closed bool `json:"closed,omitempty"`
	// Records ties entries to the SDCredentials that have them, as gzipped JSON.
	// +optional
	Records []byte `json:"records,omitempty"`
}

// A StatusList says which tokens of an IssuerKey are suspended or revoked. Only
// the controller writes it.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:categories=sdjwt
// +kubebuilder:printcolumn:name="Issuer key",type=string,JSONPath=`.spec.issuerKeyName`
// +kubebuilder:printcolumn:name="Closed",type=boolean,JSONPath=`.spec.closed`
// +kubebuilder:printcolumn:name="URI",type=string,JSONPath=`.spec.uri`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type StatusList struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec StatusListSpec `json:"spec"`
}

// StatusListList is a list of StatusList.
//
// +kubebuilder:object:root=true
type StatusListList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []StatusList `json:"items"`
}
