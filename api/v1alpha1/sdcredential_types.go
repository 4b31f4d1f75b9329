package v1alpha1

import (
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// SDCredentialSpec describes a credential.
//
// +kubebuilder:validation:XValidation:rule="!has(self.renewBefore) || 2.0 * (double(duration(self.renewBefore.replace('d', 'h')).getSeconds()) + (self.renewBefore.contains('d') ? double(self.renewBefore.split('d')[0]) * 82800.0 : 0.0)) <= (double(duration(self.duration.replace('d', 'h')).getSeconds()) + (self.duration.contains('d') ? double(self.duration.split('d')[0]) * 82800.0 : 0.0))",message="must be half of duration at most",fieldPath=".renewBefore"
// +kubebuilder:validation:XValidation:rule="self.batchSize == 1 || self.holder.binding != 'Provided'",message="members of a batch share no holder key; use the binding Generated, or a batchSize of 1",fieldPath=".batchSize"
// +kubebuilder:validation:XValidation:rule="self.holder.binding != 'Pod' || has(self.serviceAccountName)",message="the binding Pod needs the service account whose pods get the credential",fieldPath=".serviceAccountName"
// +kubebuilder:validation:XValidation:rule="self.holder.binding == 'Pod' || !has(self.podClaims) || size(self.podClaims) == 0",message="needs the binding Pod",fieldPath=".podClaims"
// +kubebuilder:validation:XValidation:rule="self.holder.binding != 'None' || !has(self.services) || !self.services.exists(s, has(s.proof) && s.proof == 'Connection')",message="the binding None has no key to make a proof with; remove proof: Connection, or use another binding",fieldPath=".services"
type SDCredentialSpec struct {
	// IssuerKeyRef names the key that signs.
	IssuerKeyRef IssuerKeyRef `json:"issuerKeyRef"`

	// Type is vct, or the format's own type claim. The format sd-jwt and the
	// drafts have none.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=2048
	// +optional
	Type string `json:"type,omitempty"`

	// ServiceAccountName sets sub to system:serviceaccount:<namespace>:<name>. With
	// the binding Pod, only this account's pods get the credential.
	// +optional
	ServiceAccountName ObjectName `json:"serviceAccountName,omitempty"`

	// Claims is any JSON object.
	// +kubebuilder:validation:Type=object
	// +kubebuilder:pruning:PreserveUnknownFields
	// +optional
	Claims *apiextensionsv1.JSON `json:"claims,omitempty"`

	// ClaimsFrom adds claims whose values must not stand in a manifest.
	// +kubebuilder:validation:MaxItems=256
	// +listType=map
	// +listMapKey=claim
	// +optional
	ClaimsFrom []ClaimSource `json:"claimsFrom,omitempty"`

	// PodClaims are the members of the claim pod, which the API server vouches for.
	// They need the binding Pod.
	// +kubebuilder:validation:MaxItems=4
	// +listType=set
	// +optional
	PodClaims []PodClaim `json:"podClaims,omitempty"`

	// Disclosable are the paths of the claims that a holder can withhold. The
	// default is each top-level claim; [] hides nothing.
	// +kubebuilder:default={"*"}
	// +kubebuilder:validation:MaxItems=10000
	// +optional
	Disclosable []Path `json:"disclosable,omitzero"`

	// Plain are exceptions to Disclosable.
	// +kubebuilder:validation:MaxItems=10000
	// +optional
	Plain []Path `json:"plain,omitempty"`

	// Decoys hide how many claims there are.
	// +optional
	Decoys Decoys `json:"decoys,omitzero"`

	// HashAlgorithm is as strong as the signature by default.
	// +kubebuilder:validation:Enum=sha-256;sha-384;sha-512;sha3-256;sha3-384;sha3-512
	// +optional
	HashAlgorithm string `json:"hashAlgorithm,omitempty"`

	// Serialization is how the token is written.
	// +kubebuilder:default=Compact
	// +kubebuilder:validation:Enum=Compact;Flattened;General
	// +optional
	Serialization string `json:"serialization,omitempty"`

	// Holder says which key the credential is bound to.
	// +kubebuilder:default={binding: Generated}
	// +optional
	Holder Holder `json:"holder,omitzero"`

	// Duration is how long each token is valid.
	// +kubebuilder:default="24h"
	// +kubebuilder:validation:XValidation:rule="self.matches('^[0-9.]*[1-9][0-9.]*d') || duration(self.replace('d', 'h')) >= duration('10s')",message="must be 10s at least"
	// +optional
	Duration Duration `json:"duration,omitempty"`

	// RenewBefore is how long before expiry a token is replaced at the latest; a
	// third of Duration by default.
	// +kubebuilder:validation:XValidation:rule="self.matches('^[0-9.]*[1-9][0-9.]*d') || duration(self.replace('d', 'h')) >= duration('1s')",message="must be 1s at least"
	// +optional
	RenewBefore Duration `json:"renewBefore,omitempty"`

	// BatchSize is how many unlinkable tokens to issue.
	// +kubebuilder:default=1
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=100
	// +optional
	BatchSize int32 `json:"batchSize,omitempty"`

	// State covers every unexpired token of this object. Revoked is final.
	// +kubebuilder:default=Active
	// +kubebuilder:validation:XValidation:rule="oldSelf != 'Revoked' || self == 'Revoked'",message="revocation is final; delete this SDCredential and create it again"
	// +optional
	State State `json:"state,omitempty"`

	// SecretName is where the credential goes; this object's name by default.
	// +optional
	SecretName ObjectName `json:"secretName,omitempty"`

	// SecretTemplate is copied to the Secret. Editing it signs nothing.
	// +optional
	SecretTemplate SecretTemplate `json:"secretTemplate,omitzero"`

	// Services are those that the credential's proxy offers. Editing them signs nothing.
	// +kubebuilder:validation:MaxItems=64
	// +listType=map
	// +listMapKey=port
	// +optional
	Services []Service `json:"services,omitempty"`
}

// A Service is one that a credential's pods call through their proxy.
//
// +kubebuilder:validation:XValidation:rule="!has(self.proof) || self.proof != 'Connection' || self.url.startsWith('https://')",message="Connection needs TLS; use an https URL, or SingleUse",fieldPath=".proof"
type Service struct {
	// URL of the service, such as https://payments.shop.svc:8080.
	// +kubebuilder:validation:MaxLength=2048
	// +kubebuilder:validation:XValidation:rule="self.matches('^(https|http|h2c)://[^/?#@]+(/[^?#]*)?$') && isURL(self) && url(self).getHostname() != ''",message="must start with https://, http:// or h2c:// and a host, and have no user, query or fragment"
	URL string `json:"url"`
	// Port is where the proxy offers it, on loopback. The proxy runs without
	// privileges, so it is 1024 at least.
	// +kubebuilder:validation:Minimum=1024
	// +kubebuilder:validation:Maximum=65535
	Port int32 `json:"port"`
	// Disclose are the paths of the claims to show it.
	// +kubebuilder:validation:MaxItems=256
	// +optional
	Disclose []Path `json:"disclose,omitempty"`
	// Audience is its name in its policy; the scheme and host of URL by default.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=2048
	// +optional
	Audience string `json:"audience,omitempty"`
	// Proof is Connection by default for https to a Service of the cluster, and
	// else SingleUse.
	// +optional
	Proof Proof `json:"proof,omitempty"`
	// Header carries the presentation. The default, SDJWT-Presentation, keeps the
	// caller's own Authorization.
	// +kubebuilder:validation:Enum=SDJWT-Presentation;Authorization
	// +optional
	Header string `json:"header,omitempty"`
}

// A Proof is how a caller shows that it holds its credential's key.
//
// +kubebuilder:validation:Enum=Connection;SingleUse
type Proof string

// The proofs.
const (
	ProofConnection Proof = "Connection" // good only on one TLS connection
	ProofSingleUse  Proof = "SingleUse"  // good for one call
)

// A ClaimSource takes a top-level claim from an object in this namespace that has
// the label sdjwt.dev/use=claims.
//
// +kubebuilder:validation:XValidation:rule="has(self.secretKeyRef) != has(self.configMapKeyRef)",message="give either secretKeyRef or configMapKeyRef"
type ClaimSource struct {
	// Claim is the claim's name.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=512
	// +kubebuilder:validation:XValidation:rule="!(self in ['iss', 'iat', 'nbf', 'exp', 'cnf', 'status', '_sd', '_sd_alg', '...'])",message="the operator alone writes this claim; choose another name"
	Claim string `json:"claim"`
	// SecretKeyRef names an entry of a Secret.
	// +optional
	SecretKeyRef *KeyRef `json:"secretKeyRef,omitempty"`
	// ConfigMapKeyRef names an entry of a ConfigMap.
	// +optional
	ConfigMapKeyRef *KeyRef `json:"configMapKeyRef,omitempty"`
	// JSON parses the entry. Otherwise it is a string.
	// +optional
	JSON bool `json:"json,omitempty"`
}

// KeyRef names an entry of a Secret or a ConfigMap.
type KeyRef struct {
	// Name of the object.
	Name ObjectName `json:"name"`
	// Key of the entry.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	Key string `json:"key"`
}

// Decoys are digests that stand for no claim.
//
// +kubebuilder:validation:XValidation:rule="!has(self.count) || !has(self.padTo) || self.count == 0 || self.padTo == 0",message="give either count or padTo"
type Decoys struct {
	// Count is added at the top, and to each object and array that hides something.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=10000
	// +optional
	Count int32 `json:"count,omitempty"`
	// PadTo fills each of those up to this many digests.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=10000
	// +optional
	PadTo int32 `json:"padTo,omitempty"`
}

// A Binding says where the holder's key comes from.
//
// +kubebuilder:validation:Enum=Generated;Provided;None;Pod
type Binding string

// The bindings.
const (
	BindingGenerated Binding = "Generated" // a new key at each issuance, in the Secret
	BindingProvided  Binding = "Provided"  // a key that the workload already has
	BindingNone      Binding = "None"      // whoever has the token can use it
	BindingPod       Binding = "Pod"       // each pod makes its own key, and fetches its own token
)

// A PodClaim is a fact about the pod that holds a credential.
//
// +kubebuilder:validation:Enum=name;uid;node;images
type PodClaim string

// The members of the claim pod.
const (
	PodName   PodClaim = "name"
	PodUID    PodClaim = "uid"
	PodNode   PodClaim = "node"   // the name of its node
	PodImages PodClaim = "images" // those of all its containers, as its spec names them
)

// Holder binds a credential to a key.
//
// +kubebuilder:validation:XValidation:rule="self.binding == 'Provided' ? has(self.publicKey) != has(self.did) : !has(self.publicKey) && !has(self.did)",message="the binding Provided needs either publicKey or did, and the others take neither"
type Holder struct {
	// Binding says where the key comes from.
	// +kubebuilder:default=Generated
	// +optional
	Binding Binding `json:"binding,omitempty"`
	// PublicKey is a JWK without private members.
	// ---
	// The rule spares an object that was stored with a private key, so that it can be updated.
	// +kubebuilder:validation:Type=object
	// +kubebuilder:pruning:PreserveUnknownFields
	// +kubebuilder:validation:XValidation:rule="!(has(self.d) || has(self.p) || has(self.q) || has(self.dp) || has(self.dq) || has(self.qi) || has(self.k) || has(self.priv)) || oldSelf.hasValue() && (has(oldSelf.value().d) || has(oldSelf.value().k) || has(oldSelf.value().priv))",optionalOldSelf=true,message="this is a private key; give only the public part, without d, p, q, dp, dq, qi, k and priv"
	// +optional
	PublicKey *JWK `json:"publicKey,omitempty"`
	// DID is a did:key or a did:jwk.
	// +kubebuilder:validation:Pattern=`^did:(key|jwk):`
	// +kubebuilder:validation:MaxLength=2200
	// +optional
	DID string `json:"did,omitempty"`
}

// A State says whether a credential's tokens are to be accepted.
//
// +kubebuilder:validation:Enum=Active;Suspended;Revoked
type State string

// The states.
const (
	StateActive    State = "Active"
	StateSuspended State = "Suspended"
	StateRevoked   State = "Revoked"
)

// SecretTemplate is metadata for a credential's Secret.
type SecretTemplate struct {
	// Labels to set. Those under sdjwt.dev/ are the operator's.
	// +optional
	Labels map[string]string `json:"labels,omitempty"`
	// Annotations to set. Those under sdjwt.dev/ are the operator's.
	// +optional
	Annotations map[string]string `json:"annotations,omitempty"`
}

// SDCredentialStatus describes the tokens in the Secret.
type SDCredentialStatus struct {
	// SecretName is the Secret that holds them.
	// +optional
	SecretName string `json:"secretName,omitempty"`
	// KeyID is the kid that signed them.
	// +optional
	KeyID string `json:"keyID,omitempty"`
	// IssuedAt is their iat.
	// +optional
	IssuedAt *metav1.Time `json:"issuedAt,omitempty"`
	// ExpiresAt is their exp.
	// +optional
	ExpiresAt *metav1.Time `json:"expiresAt,omitempty"`
	// RenewalTime is when they will be replaced.
	// +optional
	RenewalTime *metav1.Time `json:"renewalTime,omitempty"`
	// UnlistedUntil is when the last token that has no status entry expires. Until
	// then that token passes, whatever spec.state says.
	// +optional
	UnlistedUntil *metav1.Time `json:"unlistedUntil,omitempty"`
	// Revision counts issuances.
	// +optional
	Revision int64 `json:"revision,omitempty"`
	// ObservedGeneration is the generation that this status describes.
	// +optional
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`
	// Conditions holds Ready and Renewable.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// An SDCredential is an SD-JWT that the operator keeps signed in a Secret.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:categories=sdjwt,shortName=sdc
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Secret",type=string,JSONPath=`.status.secretName`
// +kubebuilder:printcolumn:name="Expires",type=string,JSONPath=`.status.expiresAt`
// +kubebuilder:printcolumn:name="Issuer key",type=string,JSONPath=`.spec.issuerKeyRef.name`,priority=1
// +kubebuilder:printcolumn:name="Message",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type SDCredential struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec SDCredentialSpec `json:"spec"`
	// +optional
	Status SDCredentialStatus `json:"status,omitzero"`
}

// SDCredentialList is a list of SDCredential.
//
// +kubebuilder:object:root=true
type SDCredentialList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []SDCredential `json:"items"`
}
