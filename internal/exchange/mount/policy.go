package mount

// The files of a policy's Secret, which configures a guard.
const (
	// VerifierURLFile holds the verifier's URL, with no path.
	VerifierURLFile = "verifier.url"
	// PolicyFile holds the policy's namespace, a slash and its name.
	PolicyFile = "policy"
	// CAFile holds, as PEM, the authorities of the server that its Secret names.
	CAFile = "ca.crt"
	// BundleTokenFile holds the token with which a guard reads the policy's bundle.
	BundleTokenFile = "bundle.token"
	// HeadersFile holds the names of the policy's mapped headers, one on each line.
	HeadersFile = "headers"
	// TLSCertFile holds a server's certificate, as PEM.
	TLSCertFile = "tls.crt"
	// TLSKeyFile holds its key.
	TLSKeyFile = "tls.key"
)
