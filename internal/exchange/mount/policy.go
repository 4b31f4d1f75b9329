package mount

// The files of a policy's Secret, which configures a guard.
const (
	// VerifierURLFile holds the verifier's URL, with no path.
	VerifierURLFile = "verifier.url"
	// PolicyFile holds the policy's namespace, a slash and its name.
	PolicyFile = "policy"
	// CAFile holds, as PEM, the authorities of the server that its Secret names.
	CAFile = "ca.crt"
)
