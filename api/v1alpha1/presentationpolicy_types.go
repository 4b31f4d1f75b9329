package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// PresentationPolicySpec says which presentations pass.
//
// +kubebuilder:validation:XValidation:rule="!self.keyBinding.required || has(self.audience)",message="key binding needs an audience, such as https://payments.example",fieldPath=".audience"
// +kubebuilder:validation:XValidation:rule="!has(self.user) || !self.keyBinding.singleUse",message="kubectl sends one token many times; set keyBinding.singleUse to false",fieldPath=".user"
// +kubebuilder:validation:XValidation:rule="!has(self.serviceNames) || size(self.serviceNames) == 0 || has(self.secretName)",message="the certificate goes into the policy's Secret; set secretName too",fieldPath=".serviceNames"
type PresentationPolicySpec struct {
	// Issuers that are trusted. The first entry whose keys verify the token counts.
	// ---
	// One rule is for creation. The other is for updates, and spares an object that was
	// stored with a private key. As one rule, the API server could not bound their cost.
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	// +kubebuilder:validation:XValidation:rule="oldSelf.hasValue() || !self.exists(i, has(i.jwks) && i.jwks.keys.exists(k, has(k.d) || has(k.p) || has(k.q) || has(k.dp) || has(k.dq) || has(k.qi) || has(k.k) || has(k.priv)))",optionalOldSelf=true,message="jwks holds a private key; give only the public part, without d, p, q, dp, dq, qi, k and priv"
	// +kubebuilder:validation:XValidation:rule="!self.exists(i, has(i.jwks) && i.jwks.keys.exists(k, has(k.d) || has(k.p) || has(k.q) || has(k.dp) || has(k.dq) || has(k.qi) || has(k.k) || has(k.priv))) || oldSelf.exists(i, has(i.jwks) && i.jwks.keys.exists(k, has(k.d) || has(k.p) || has(k.q) || has(k.dp) || has(k.dq) || has(k.qi) || has(k.k) || has(k.priv)))",message="jwks holds a private key; give only the public part, without d, p, q, dp, dq, qi, k and priv"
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

	// MaxStaleness is how old a judge's knowledge of the cluster may be. Past it, the
	// verifier and its guards answer Unavailable. Unset, the verifier has no limit, and
	// a guard judges for 10 minutes after it last heard from a verifier.
	// +kubebuilder:validation:XValidation:rule="self.matches('^[0-9.]*[1-9][0-9.]*d') || duration(self.replace('d', 'h')) >= duration('5s')",message="must be 5s at least"
	// +optional
	MaxStaleness Duration `json:"maxStaleness,omitempty"`

	// RequiredClaims must be plain or disclosed.
	// +kubebuilder:validation:MaxItems=256
	// +optional
	RequiredClaims []Path `json:"requiredClaims,omitempty"`

	// Rule is CEL that must be true. It sees claims, issuer (the entry that
	// matched), request (method and path, or null) and, at admission, object.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=4096
	// +optional
	Rule string `json:"rule,omitempty"`

	// TrialRule is CEL like Rule, and is judged on the calls that pass. It changes no
	// verdict: what it would refuse is logged and counted.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=4096
	// +optional
	TrialRule string `json:"trialRule,omitempty"`

	// LogClaims are the claims whose values a verdict's log line shows, if they are
	// plain or disclosed, and a trusted issuer has signed the token.
	// +kubebuilder:validation:MaxItems=16
	// +optional
	LogClaims []Path `json:"logClaims,omitempty"`

	// RequestFrom says where the proxy puts the client's method and path when it
	// asks forward auth. Unset, a rule sees no request there.
	// +optional
	RequestFrom RequestSource `json:"requestFrom,omitempty"`

	// Mode is Enforce, or Audit to let refused calls through forward auth, the
	// guard and admission, with no claim. /v1/verify and TokenReview always refuse.
	// +kubebuilder:default=Enforce
	// +optional
	Mode PolicyMode `json:"mode,omitempty"`

	// SecretName names a Secret that the operator writes in this namespace, with
	// all that a guard needs. Unset, none is written.
	// +optional
	SecretName ObjectName `json:"secretName,omitempty"`

	// ServiceNames are Services of this namespace. The Secret gains a certificate
	// for each <name>.<namespace>.svc, and for that name under the cluster's domain.
	// +kubebuilder:validation:MaxItems=32
	// +kubebuilder:validation:items:MaxLength=63
	// +kubebuilder:validation:items:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
	// +listType=set
	// +optional
	ServiceNames []string `json:"serviceNames,omitempty"`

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
// +kubebuilder:validation:XValidation:rule="has(self.caBundle) || !has(self.subjects) && !has(self.statusSubjects)",message="subjects and statusSubjects name certificates, so they need caBundle"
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
	// the issuer, or has one of the subjects.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=262144
	// +optional
	CABundle string `json:"caBundle,omitempty"`
	// Subjects are the leaves that may sign, in place of those that name the issuer.
	// Each is a whole distinguished name as RFC 4514 writes it: CN=Signer,O=Example,C=DE.
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	// +kubebuilder:validation:items:MinLength=1
	// +kubebuilder:validation:items:MaxLength=2048
	// +optional
	Subjects []string `json:"subjects,omitempty"`
	// StatusSubjects are further leaves that may sign the issuer's status lists, and
	// no credential.
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	// +kubebuilder:validation:items:MinLength=1
	// +kubebuilder:validation:items:MaxLength=2048
	// +optional
	StatusSubjects []string `json:"statusSubjects,omitempty"`
	// MaxStatusAge is how long ago a status list may have been signed; no limit by default.
	// +kubebuilder:validation:XValidation:rule="self.matches('^[0-9.]*[1-9][0-9.]*d') || duration(self.replace('d', 'h')) >= duration('1s')",message="must be 1s at least"
	// +optional
	MaxStatusAge Duration `json:"maxStatusAge,omitempty"`
	// Expiry says whether a credential must have an exp; Required by default.
	// +optional
	Expiry Expiry `json:"expiry,omitempty"`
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

// An Expiry says whether a credential must state when it expires.
//
// +kubebuilder:validation:Enum=Required;Optional
type Expiry string

// The choices of expiry. A credential past its exp is refused under both.
const (
	ExpiryRequired Expiry = "Required"
	ExpiryOptional Expiry = "Optional"
)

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

// A RequestSource says where forward auth finds the client's request.
//
// +kubebuilder:validation:Enum=ForwardedHeaders;Path
type RequestSource string

// The sources of a request.
const (
	// RequestFromForwardedHeaders reads X-Forwarded-Method and X-Forwarded-Uri,
	// which nginx and Traefik set.
	RequestFromForwardedHeaders RequestSource = "ForwardedHeaders"
	// RequestFromPath reads the check's own method, and the path that follows the
	// policy's name, as Envoy sends them.
	RequestFromPath RequestSource = "Path"
)

// A PolicyMode says what becomes of a call that a policy refuses.
//
// +kubebuilder:validation:Enum=Enforce;Audit
type PolicyMode string

// The modes of a policy.
const (
	ModeEnforce PolicyMode = "Enforce"
	ModeAudit   PolicyMode = "Audit"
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
	// Controller names the install of the operator that writes the policy's Secret, in
	// the way that an IssuerKey's does. It is absent if the policy has no Secret.
	// +optional
	Controller KeyController `json:"controller,omitzero"`
	// SecretName is the Secret that was last written for this policy.
	// +optional
	SecretName string `json:"secretName,omitempty"`
	// TokenHash is the SHA-256, in hex, of that Secret's bundle.token. With it the
	// verifier, which reads no Secret, knows the policy's guards.
	// +optional
	TokenHash string `json:"tokenHash,omitempty"`
	// CertificateExpiresAt is when the certificate of spec.serviceNames ends.
	// +optional
	CertificateExpiresAt *metav1.Time `json:"certificateExpiresAt,omitempty"`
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
// +kubebuilder:printcolumn:name="Mode",type=string,JSONPath=`.spec.mode`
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
