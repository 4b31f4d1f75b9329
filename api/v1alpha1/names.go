package v1alpha1

// LabelUse makes a Secret or a ConfigMap visible to the operator, for the one use
// that its value names.
const LabelUse = "sdjwt.dev/use"

// Values of [LabelUse].
const (
	UseCredential = "credential"
	UseSigningKey = "signing-key"
	UseClaims     = "claims"
	UsePolicy     = "policy"
)

// Requests by annotation.
const (
	// AnnotationRenew on an SDCredential issues it anew, once for each new value.
	AnnotationRenew = "sdjwt.dev/renew"
	// AnnotationRevokeEarlier on an SDCredential issues it anew and revokes every
	// token from before, once for each new value.
	AnnotationRevokeEarlier = "sdjwt.dev/revoke-earlier"
	// AnnotationRotate on an IssuerKey starts a rotation, once for each new value.
	AnnotationRotate = "sdjwt.dev/rotate"
	// AnnotationRevokeKeys on an IssuerKey lists key ids to withdraw at once,
	// with commas or spaces between them.
	AnnotationRevokeKeys = "sdjwt.dev/revoke-keys"
)

// Marks that the operator sets on an IssuerKey. Unlike a status, they are part
// of a backup.
const (
	// AnnotationHasKey says that a key was made, so a missing Secret is a loss.
	AnnotationHasKey = "sdjwt.dev/has-key"
	// AnnotationRotated is the last value of [AnnotationRotate] that was acted on.
	AnnotationRotated = "sdjwt.dev/rotated"
)

// Admission.
const (
	// LabelAdmission, with the value "enabled", opts a namespace in.
	LabelAdmission = "sdjwt.dev/admission"
	// AnnotationPolicy on that namespace names its policy as <namespace>/<name>.
	AnnotationPolicy = "sdjwt.dev/policy"
	// AnnotationPresentation on a pod holds its presentation.
	AnnotationPresentation = "sdjwt.dev/presentation"
)

// Condition types.
const (
	// ConditionReady says that an object does its job.
	ConditionReady = "Ready"
	// ConditionRenewable says that nothing known stands in the way of an
	// SDCredential's next renewal.
	ConditionRenewable = "Renewable"
	// ConditionRotatable says that nothing known stands in the way of an
	// IssuerKey's rotation.
	ConditionRotatable = "Rotatable"
)

// Reasons of conditions and events.
const (
	ReasonIssued         = "Issued"         // the credential is in its Secret
	ReasonKeyActive      = "KeyActive"      // the key signs
	ReasonCompiled       = "Compiled"       // the policy is in force
	ReasonInvalidSpec    = "InvalidSpec"    // the spec needs an edit
	ReasonIssuerNotReady = "IssuerNotReady" // the IssuerKey is missing or cannot sign
	ReasonNotGranted     = "NotGranted"     // no grant of the IssuerKey allows it
	ReasonSourceMissing  = "SourceMissing"  // a Secret or ConfigMap is missing or has no label
	ReasonSecretConflict = "SecretConflict" // the Secret's name is taken
	ReasonKeyLost        = "KeyLost"        // the signing key's Secret is missing or damaged
	ReasonQuotaExceeded  = "QuotaExceeded"  // the namespace is at its cap of unexpired tokens
	ReasonWriteFailed    = "WriteFailed"    // the API server refused a write; it is retried
	ReasonExpired        = "Expired"        // the credential ran out before it was renewed
	ReasonSuspended      = "Suspended"      // spec.state is Suspended
	ReasonRevoked        = "Revoked"        // spec.state is Revoked
)

// Reasons that concern the operator's neighbours and grants.
const (
	ReasonContested        = "Contested"        // something else keeps changing what the operator writes
	ReasonManagedElsewhere = "ManagedElsewhere" // another install manages the IssuerKey
	ReasonGrantWithdrawn   = "GrantWithdrawn"   // tokens that no grant allows are suspended, and will be revoked
)

// Reasons that concern an IssuerKey alone.
const (
	ReasonKeyStoreUnavailable = "KeyStoreUnavailable" // the key store does not answer, or refuses
	ReasonRotationBlocked     = "RotationBlocked"     // the keys' Secret cannot be written, so the active key signs on
	ReasonCertificateNotValid = "CertificateNotValid" // the imported certificate has expired, or is not valid yet
)

// ReasonNoEndpoint says that the controller serves no endpoint at which pods could fetch.
const ReasonNoEndpoint = "NoEndpoint"
