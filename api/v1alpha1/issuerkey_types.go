package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// IssuerKeySpec describes a signing key, and who may use it.
//
// +kubebuilder:validation:XValidation:rule="!has(self.typ) || self.format in ['sd-jwt', 'sd-jwt-draft-06', 'sd-jwt-draft-02']",message="this format fixes its typ; leave typ out, or use the format sd-jwt",fieldPath=".typ"
// +kubebuilder:validation:XValidation:rule="self.format != 'ebsi' || !has(self.issuer) || self.issuer.startsWith('did:')",message="the format ebsi needs a DID as its issuer",fieldPath=".issuer"
// +kubebuilder:validation:XValidation:rule="self.format != 'jwt' || !has(self.issuer) || self.issuer.matches('^https?://[^/?#@ ]+(/[^?# ]*)?$')",message="the format jwt needs a URL with no query or fragment as its issuer, since services find its keys there",fieldPath=".issuer"
// +kubebuilder:validation:XValidation:rule="self.holders != 'Pods' || self.format == 'sd-jwt-vc'",message="a key for pods signs the format sd-jwt-vc only",fieldPath=".holders"
// +kubebuilder:validation:XValidation:rule="!has(self.keyStore) || !has(self.__import__)",message="a key is either imported or in a key store; leave one of them out",fieldPath=".keyStore"
type IssuerKeySpec struct {
	// Format is the one format that this key signs.
	// +kubebuilder:default=sd-jwt-vc
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="a key signs one format; create another IssuerKey"
	// +optional
	Format Format `json:"format,omitempty"`

	// Holders says who holds this key's credentials: Secrets, or the pods themselves.
	// +kubebuilder:default=Secrets
	// +optional
	Holders Holders `json:"holders,omitempty"`

	// Typ is the typ header, for the formats that do not fix one.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=128
	// +kubebuilder:validation:XValidation:rule="!self.matches('(?i)^(application/)?(statuslist|kb)[+]jwt$')",message="this typ marks another kind of JWT; choose one like example+sd-jwt"
	// +optional
	Typ string `json:"typ,omitempty"`

	// Algorithm is ES256 by default, or the usual one for an imported or a remote key.
	// Changing it starts a rotation.
	// +kubebuilder:validation:Enum=ES256;ES384;ES512;EdDSA;Ed25519;PS256;PS384;PS512;RS256;RS384;RS512
	// +optional
	Algorithm string `json:"algorithm,omitempty"`

	// Issuer is the iss claim. The default, <public-url>/<namespace>/<name>, or its
	// did:web for the format ebsi, is fixed when the first key is made.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=2048
	// +optional
	Issuer string `json:"issuer,omitempty"`

	// SecretName is where the private keys are kept; <name>-signing-key by default.
	// The Secret outlives this object.
	// +optional
	SecretName ObjectName `json:"secretName,omitempty"`

	// Import takes the key from a Secret of yours, which is never written to.
	// +optional
	Import *KeyImport `json:"import,omitempty"`

	// KeyStore names one of the administrator's key stores. The private key then
	// stays there, under the name in status.remoteKey.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
	// +optional
	KeyStore string `json:"keyStore,omitempty"`

	// Rotation says when the key is replaced.
	// +kubebuilder:default={}
	// +optional
	Rotation Rotation `json:"rotation,omitzero"`

	// MaxDuration is the longest credential that this key signs.
	// +kubebuilder:default="365d"
	// +kubebuilder:validation:XValidation:rule="self.matches('^[0-9.]*[1-9][0-9.]*d') || duration(self.replace('d', 'h')) >= duration('10s')",message="must be 10s at least"
	// +optional
	MaxDuration Duration `json:"maxDuration,omitempty"`

	// StatusList says whether tokens can be suspended and revoked.
	// +kubebuilder:default={}
	// +optional
	StatusList StatusListOptions `json:"statusList,omitzero"`

	// Grants let namespaces use this key. Its own namespace uses it freely, unless
	// a grant names or selects it.
	// +kubebuilder:validation:MaxItems=256
	// +listType=atomic
	// +optional
	Grants []Grant `json:"grants,omitempty"`

	// GrantGrace is how long a token that no grant allows stays suspended before it
	// is revoked. 0s revokes at once.
	// +kubebuilder:default="15m"
	// +optional
	GrantGrace Duration `json:"grantGrace,omitempty"`
}

// Holders says who holds the credentials of a key.
//
// +kubebuilder:validation:Enum=Secrets;Pods
type Holders string

// The kinds of holders.
const (
	HoldersSecrets Holders = "Secrets" // the operator writes each credential to a Secret
	HoldersPods    Holders = "Pods"    // each pod fetches a credential of its own
)

// KeyImport names a private key in PEM or as a JWK. A tls.crt beside it becomes
// the x5c header.
type KeyImport struct {
	// SecretName names a Secret with the label sdjwt.dev/use=signing-key.
	SecretName ObjectName `json:"secretName"`
	// Key is the entry of that Secret.
	// +kubebuilder:default=tls.key
	// +kubebuilder:validation:MaxLength=253
	// +optional
	Key string `json:"key,omitempty"`
}

// Rotation is the schedule of a key.
type Rotation struct {
	// Every is how long a key signs before the next is published; 0s for no
	// schedule. An imported or a remote key rotates only when it changes at its source.
	// +kubebuilder:default="90d"
	// +kubebuilder:validation:XValidation:rule="self.matches('^[0-9.]*[1-9][0-9.]*d') || duration(self.replace('d', 'h')) >= duration('10s') || duration(self.replace('d', 'h')) == duration('0s')",message="must be 10s at least, or 0s for no schedule"
	// +optional
	Every Duration `json:"every,omitempty"`
	// PublishAhead is how long a new key is public before it signs.
	// +kubebuilder:default="10m"
	// +optional
	PublishAhead Duration `json:"publishAhead,omitempty"`
}

// StatusListOptions control revocation.
type StatusListOptions struct {
	// Enabled gives each token an entry in a Token Status List.
	// +kubebuilder:default=true
	// +optional
	Enabled *bool `json:"enabled,omitempty"`
}

// A Grant lets some namespaces have some credentials signed.
//
// +kubebuilder:validation:XValidation:rule="has(self.namespaces) != has(self.namespaceSelector)",message="give either namespaces or namespaceSelector"
type Grant struct {
	// Namespaces that the grant serves.
	// +kubebuilder:validation:MinItems=1
	// +optional
	Namespaces []NamespaceName `json:"namespaces,omitempty"`
	// NamespaceSelector picks them by label; {} picks all.
	// +optional
	NamespaceSelector *metav1.LabelSelector `json:"namespaceSelector,omitempty"`
	// Types that may be issued; any if absent.
	// +kubebuilder:validation:MinItems=1
	// +optional
	Types []string `json:"types,omitempty"`
	// Rule is CEL that must be true. It sees claims, hidden (the hidden paths) and
	// object (the SDCredential).
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=4096
	// +optional
	Rule string `json:"rule,omitempty"`
}

// IssuerKeyStatus is what verifiers and people read.
type IssuerKeyStatus struct {
	// Issuer is the iss claim of this key's credentials.
	// +optional
	Issuer string `json:"issuer,omitempty"`
	// JWKS holds the public keys: the active one, the next, and those whose
	// tokens may not have expired.
	// +optional
	JWKS *JWKS `json:"jwks,omitempty"`
	// ActiveKeyID is the kid that signs.
	// +optional
	ActiveKeyID string `json:"activeKeyID,omitempty"`
	// Holders is what the stored keys sign for. If an earlier release has dropped
	// spec.holders, that may be set to this value again.
	// +optional
	Holders Holders `json:"holders,omitempty"`
	// RemoteKey is the name of the key in spec.keyStore.
	// +optional
	RemoteKey string `json:"remoteKey,omitempty"`
	// NextRotation is when the next key is published or, once it is, signs.
	// +optional
	NextRotation *metav1.Time `json:"nextRotation,omitempty"`
	// LongestDuration is that of the longest credential that the active key may have
	// signed. Like WithdrawnKeys, it repeats what the keys' Secret holds, in case
	// that cannot be written or is reverted.
	// +optional
	LongestDuration *metav1.Duration `json:"longestDuration,omitempty"`
	// WithdrawnKeys are the ids of the keys that are never published again.
	// +listType=atomic
	// +optional
	WithdrawnKeys []string `json:"withdrawnKeys,omitempty"`
	// ObservedRotate is the last value of the annotation sdjwt.dev/rotate that was
	// seen while the keys were there. Only a later request replaces a lost key.
	// +optional
	ObservedRotate string `json:"observedRotate,omitempty"`
	// Controller says which install of the operator manages this key.
	// +optional
	Controller KeyController `json:"controller,omitzero"`
	// ObservedGeneration is the generation that this status describes.
	// +optional
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`
	// Conditions holds Ready and Rotatable.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// A KeyController lets only one install manage a key. Any other stands back, asks
// now and then whether the first is still there, and takes over if it is not.
type KeyController struct {
	// Name is the install that manages the key: the namespace of its leader's Lease.
	// +optional
	Name string `json:"name,omitempty"`
	// Partial says that it does not watch every namespace that the key's grants name. An
	// install that does takes the key over at once.
	// +optional
	Partial bool `json:"partial,omitempty"`
	// Standby is the install that last found the key taken, and stood back.
	// +optional
	Standby string `json:"standby,omitempty"`
	// AskedAt is when the standby last asked.
	// +optional
	AskedAt *metav1.Time `json:"askedAt,omitempty"`
	// Answered says that the managing install has answered since.
	// +optional
	Answered bool `json:"answered,omitempty"`
}

// An IssuerKey is a signing key that the operator keeps, publishes and rotates.
//
// +kubebuilder:validation:XValidation:rule="self.spec.holders == oldSelf.spec.holders || self.spec.holders == (has(oldSelf.status) && has(oldSelf.status.holders) ? oldSelf.status.holders : 'Pods')",message="a key signs for Secrets or for pods, never both; create another IssuerKey",fieldPath=".spec.holders"
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:categories=sdjwt
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Format",type=string,JSONPath=`.spec.format`
// +kubebuilder:printcolumn:name="Next rotation",type=string,JSONPath=`.status.nextRotation`
// +kubebuilder:printcolumn:name="Issuer",type=string,JSONPath=`.status.issuer`,priority=1
// +kubebuilder:printcolumn:name="Key",type=string,JSONPath=`.status.activeKeyID`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type IssuerKey struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// +kubebuilder:default={format: "sd-jwt-vc"}
	// +optional
	Spec IssuerKeySpec `json:"spec,omitzero"`
	// +optional
	Status IssuerKeyStatus `json:"status,omitzero"`
}

// IssuerKeyList is a list of IssuerKey.
//
// +kubebuilder:object:root=true
type IssuerKeyList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []IssuerKey `json:"items"`
}
