// Package mount knows the files of a credential's Secret, as a pod sees them.
package mount

import "strconv"

// IssuerKeysFile holds the issuer's JWKS.
const IssuerKeysFile = "issuer.jwks"

// CredentialFile holds a member of the batch, counted from 0.
func CredentialFile(member int) string { return "credential" + suffix(member) }

// HolderKeyFile holds that member's private JWK.
func HolderKeyFile(member int) string { return "holder" + suffix(member) + ".jwk" }

func suffix(member int) string {
	if member == 0 {
		return ""
	}
	return "-" + strconv.Itoa(member)
}
