package guardapi

// These routes go on with the policy's namespace, a slash and its name, and take the
// token of the policy's Secret as Authorization: Bearer.
const (
	// BundlePrefix starts a GET that is answered with a line of JSON for each bundle.Update.
	BundlePrefix = "/v1/bundle/"
	// FallbackPrefix starts a POST about a call that a guard's bundle cannot decide. It is like
	// that of [Prefix], with the presentation in [PresentationHeader].
	FallbackPrefix = "/v1/connection/"
)

// The further headers of those routes.
const (
	// RevisionHeader holds the guard's bundle.Position, if it has one. A verifier that is behind it answers 503.
	RevisionHeader = "Sdjwt-Revision"
	// NonceHeader holds the [ConnectionNonce] of the call's connection, if that has one.
	NonceHeader = "Sdjwt-Nonce"
	// RunningHeader, with any value, asks only whether a call that has passed
	// must end. It need not if the answer is 200, which never allows a call.
	RunningHeader = "Sdjwt-Running"
)

// Behind is the message of a replica that has yet to reach a guard's position. The guard tries again.
const Behind = "this replica of the verifier is behind the guard's bundle"

// UseSingleUse is the way out for a caller whose proofs cannot be bound to its connection.
const UseSingleUse = "set proof: SingleUse in the credential's services, or --proof single-use"
