// Package mount knows the files of a credential's Secret, as a pod sees them.
package mount

import "strconv"

const (
	// IssuerKeysFile holds the issuer's JWKS.
	IssuerKeysFile = "issuer.jwks"
	// ServicesFile lists the services that the credential's proxy offers.
	ServicesFile = "services.json"
	// ServicesCAFile holds, as PEM, the authorities of the policies' serviceNames.
	ServicesCAFile = "services-ca.crt"
)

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
