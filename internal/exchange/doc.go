// Package exchange groups the formats that the roles hand each other. What one role
// writes and another reads belongs here, and no role's decisions do.
//
// Start at mount, the files of a credential's Secret. statuslist goes from the
// issuer to the verifier, openid4vci from the issuer to a pod, and keyfile reads keys as
// people's tools write them.
//
// relay carries a call from the caller's sidecar to the service's guard and on, guardapi
// is what that guard asks the verifier, and requestpath is how both read the call's path.
package exchange
