package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// PresentationPolicySpec says which presentations pass.
//
// +kubebuilder:validation:XValidation:rule="!self.keyBinding.required || has(self.audience)",message="key binding needs an audience, such as https://payments.example",fieldPath=".audience"
// +kubebuilder:validation:XValidation:rule="!has(self.user) || !self.keyBinding.singleUse",message="kubectl sends one token many times; set keyBinding.singleUse to false",fieldPath=".user"
type PresentationPolicySpec struct {
	// Issuers that are trusted. The first entry whose keys verify the token counts.
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	// +listType=atomic
	Issuers []TrustedIssuer `json:"issuers"`

	// Types that are accepted; any if absent.
	// +kubebuilder:validation:MinItems=1
	// +optional
	Types []string `json:"types,omitempty"`

	// Audience names this verifier to holders.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=2048
	// +optional
	Audience string `json:"audience,omitempty"`

	// KeyBinding says how holders prove their key.
	// +kubebuilder:default={}
	// +optional
	KeyBinding KeyBinding `json:"keyBinding,omitzero"`

	// Leeway allows for clocks that differ, in every time check.
	// +kubebuilder:default="30s"
	// +kubebuilder:validation:XValidation:rule="!self.contains('d') && duration(self) <= duration('5m')",message="must be 5m at most"
	// +optional
	Leeway Duration `json:"leeway,omitempty"`

	// RequiredClaims must be plain or disclosed. exp always must.
	// +kubebuilder:validation:MaxItems=256
	// +optional
	RequiredClaims []Path `json:"requiredClaims,omitempty"`

	// Rule is CEL that must be true. It sees claims, issuer (the entry that
	// matched) and, at admission, object.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=4096
	// +optional
	Rule string `json:"rule,omitempty"`

	// StatusCheck says when a token's status list is consulted.
	// +kubebuilder:default=IfPresent
	// +optional
	StatusCheck StatusCheck `json:"statusCheck,omitempty"`

	// Headers maps the names of forward auth's headers to claims. A header is
	// empty when its claim is absent.
	// +kubebuilder:validation:MaxProperties=64
	// +optional
	Headers map[string]string `json:"headers,omitempty"`

	// User maps claims to a Kubernetes user, for TokenReview.
	// +optional
	User *UserMapping `json:"user,omitempty"`
}

// A TrustedIssuer has one way to its keys, and one format.
//
// +kubebuilder:validation:XValidation:rule="[has(self.issuerKeyRef), has(self.jwks), has(self.discover) && self.discover, has(self.caBundle)].filter(x, x).size() == 1",message="give exactly one of issuerKeyRef, jwks, discover and caBundle"
// +kubebuilder:validation:XValidation:rule="has(self.issuerKeyRef) ? !has(self.issuer) && !has(self.format) : has(self.issuer)",message="issuerKeyRef brings its own issuer and format; any other entry needs issuer"
type TrustedIssuer struct {
	// IssuerKeyRef trusts an IssuerKey of this cluster.
	// +optional
	IssuerKeyRef *IssuerKeyRef `json:"issuerKeyRef,omitempty"`
	// Issuer is the iss of an outside issuer.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=2200
	// +optional
	Issuer string `json:"issuer,omitempty"`
	// Format of an outside issuer's tokens; sd-jwt-vc by default.
	// +optional
	Format Format `json:"format,omitempty"`
	// JWKS holds its keys.
	// +optional
	JWKS *JWKS `json:"jwks,omitempty"`
	// Discover takes its keys from its metadata, or from its DID.
	// +optional
	Discover bool `json:"discover,omitempty"`
	// CABundle holds roots in PEM, for tokens with an x5c chain whose leaf names
	// the issuer.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=262144
	// +optional
	CABundle string `json:"caBundle,omitempty"`
	// Typ lists accepted typ headers, beside the one that the format requires.
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=16
	// +kubebuilder:validation:items:MinLength=1
	// +optional
	Typ []string `json:"typ,omitempty"`
	// Namespaces needs a disclosed sub that is a service account of one of them.
	// +kubebuilder:validation:MinItems=1
	// +optional
	Namespaces []NamespaceName `json:"namespaces,omitempty"`
}

// KeyBinding is what a policy asks of the holder's proof.
type KeyBinding struct {
	// Required refuses a presentation that has no proof.
	// +kubebuilder:default=true
	// +optional
	Required *bool `json:"required,omitempty"`
	// MaxAge is how old a proof may be.
	// +kubebuilder:default="60s"
	// +kubebuilder:validation:XValidation:rule="!self.contains('d') && duration(self) >= duration('1s') && duration(self) <= duration('1h')",message="must be from 1s to 1h"
	// +optional
	MaxAge Duration `json:"maxAge,omitempty"`
	// SingleUse accepts each proof once.
	// +kubebuilder:default=true
	// +optional
	SingleUse *bool `json:"singleUse,omitempty"`
}

// A StatusCheck says when a status list is consulted.
//
// +kubebuilder:validation:Enum=IfPresent;Required;Ignore
type StatusCheck string

// The status checks.
const (
	StatusIfPresent StatusCheck = "IfPresent"
	StatusRequired  StatusCheck = "Required"
	StatusIgnore    StatusCheck = "Ignore"
)

// UserMapping names the claims that make a Kubernetes user.
type UserMapping struct {
	// Name is the path of a string.
	Name Path `json:"name"`
	// Groups is the path of a string, or of several.
	// +optional
	Groups Path `json:"groups,omitempty"`
}

// PresentationPolicyStatus says whether a policy is in force.
type PresentationPolicyStatus struct {
	// ObservedGeneration is the generation that this status describes.
	// +optional
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`
	// Conditions holds Ready.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// A PresentationPolicy is what the verifier judges presentations against.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:categories=sdjwt
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Audience",type=string,JSONPath=`.spec.audience`
// +kubebuilder:printcolumn:name="Message",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type PresentationPolicy struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec PresentationPolicySpec `json:"spec"`
	// +optional
	Status PresentationPolicyStatus `json:"status,omitzero"`
}

// PresentationPolicyList is a list of PresentationPolicy.
//
// +kubebuilder:object:root=true
type PresentationPolicyList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []PresentationPolicy `json:"items"`
}
