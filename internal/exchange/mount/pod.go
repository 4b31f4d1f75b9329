package mount

// The files of a folder from which a pod fetches its own credential. They and [CAFile]
// come from the SDCredential's Secret, except for the token.
const (
	// IssuerURLFile holds the Credential Issuer identifier.
	IssuerURLFile = "issuer.url"
	// RevisionFile changes when pods should fetch anew.
	RevisionFile = "revision"
	// TokenFile holds the pod's service account token, which the kubelet projects.
	TokenFile = "token"
)
