// Package openid4vci holds the messages of OpenID4VCI 1.0 by which a pod fetches its
// credential from the controller.
package openid4vci

import (
	"strings"
	"time"
)

// Routes below the issuance URL. The issuer's metadata is followed by /<namespace>/<name>,
// and CredentialPath follows that.
const (
	IssuerMetadataPath = "/.well-known/openid-credential-issuer"
	ServerMetadataPath = "/.well-known/oauth-authorization-server"
	TokenPath          = "/token"
	NoncePath          = "/nonce"
	CredentialPath     = "/credential"
)

// Fixed values of the protocol.
const (
	GrantType     = "client_credentials"
	AssertionType = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
	ProofTyp      = "openid4vci-proof+jwt"
	// ProofType is the member of proofs, and of proof_types_supported, for a JWT.
	ProofType = "jwt"
	Format    = "dc+sd-jwt"
	// Scope is the only one, and is given whatever a client asks for. A configuration without a
	// scope could be asked for only by authorization_details.
	Scope = "sdjwt.dev/credential"
)

// ServerMetadata describes the authorization server (RFC 8414).
type ServerMetadata struct {
	Issuer         string   `json:"issuer"`
	TokenEndpoint  string   `json:"token_endpoint"`
	GrantTypes     []string `json:"grant_types_supported"`
	ResponseTypes  []string `json:"response_types_supported"`
	Scopes         []string `json:"scopes_supported"`
	AuthMethods    []string `json:"token_endpoint_auth_methods_supported"`
	AuthAlgorithms []string `json:"token_endpoint_auth_signing_alg_values_supported"`
}

// IssuerMetadata describes one SDCredential as a Credential Issuer.
type IssuerMetadata struct {
	Issuer               string                   `json:"credential_issuer"`
	AuthorizationServers []string                 `json:"authorization_servers"`
	CredentialEndpoint   string                   `json:"credential_endpoint"`
	NonceEndpoint        string                   `json:"nonce_endpoint"`
	Batch                *Batch                   `json:"batch_credential_issuance,omitempty"`
	Configurations       map[string]Configuration `json:"credential_configurations_supported"`
}

// Batch says how many proofs a request may have, if that is more than one.
type Batch struct {
	Size int `json:"batch_size"`
}

// A Configuration is a credential on offer.
type Configuration struct {
	Format         string                  `json:"format"`
	Scope          string                  `json:"scope"`
	Type           string                  `json:"vct"`
	BindingMethods []string                `json:"cryptographic_binding_methods_supported"`
	ProofTypes     map[string]ProofSupport `json:"proof_types_supported"`
	// Metadata is empty. Clients tell version 1.0 from its drafts by this member.
	Metadata struct{} `json:"credential_metadata"`
}

// ProofSupport lists the algorithms of a proof type.
type ProofSupport struct {
	Algorithms []string `json:"proof_signing_alg_values_supported"`
}

// A TokenResponse holds an access token.
type TokenResponse struct {
	AccessToken string `json:"access_token"`
	TokenType   string `json:"token_type"`
	ExpiresIn   int    `json:"expires_in"`
	Scope       string `json:"scope"`
}

// A NonceResponse holds the nonce for one request's proofs.
type NonceResponse struct {
	Nonce string `json:"c_nonce"`
}

// A CredentialRequest asks for a credential for each key that it proves.
type CredentialRequest struct {
	ConfigurationID string              `json:"credential_configuration_id"`
	Proofs          map[string][]string `json:"proofs"`

	// Neither of these is supported, and the standard names an error for each.
	Identifier string    `json:"credential_identifier,omitempty"`
	Encryption *struct{} `json:"credential_response_encryption,omitzero"`
}

// A CredentialResponse holds the credentials, in the order of the proofs.
type CredentialResponse struct {
	Credentials []Credential `json:"credentials"`
	// RenewBefore is the SDCredential's renewBefore in seconds. It is an extension.
	RenewBefore int64 `json:"renew_before,omitempty"`
}

// A Credential is an SD-JWT with all its disclosures.
type Credential struct {
	Credential string `json:"credential"`
}

// A Code says why a request was refused.
type Code string

// The codes of RFC 6749, RFC 6750 and OpenID4VCI that the controller uses.
const (
	InvalidRequest         Code = "invalid_request"
	InvalidClient          Code = "invalid_client"
	UnsupportedGrantType   Code = "unsupported_grant_type"
	InvalidToken           Code = "invalid_token"
	InsufficientScope      Code = "insufficient_scope"
	InvalidCredential      Code = "invalid_credential_request"
	UnknownConfiguration   Code = "unknown_credential_configuration"
	UnknownIdentifier      Code = "unknown_credential_identifier"
	InvalidProof           Code = "invalid_proof"
	InvalidNonce           Code = "invalid_nonce"
	InvalidEncryption      Code = "invalid_encryption_parameters"
	RequestDenied          Code = "credential_request_denied"
	TemporarilyUnavailable Code = "temporarily_unavailable"
	// SlowDown comes with 429, and NotFound with 404. These standards name neither case.
	SlowDown Code = "slow_down"
	NotFound Code = "not_found"
)

// An Error is a refusal.
type Error struct {
	Code        Code   `json:"error"`
	Description string `json:"error_description,omitempty"`
	// RetryAfter travels as the header of that name.
	RetryAfter time.Duration `json:"-"`
}

func (e *Error) Error() string { return string(e.Code) + ": " + e.Description }

// Printable keeps a text to the characters that error_description may have.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case r == '"':
			return '\''
		case r < ' ' || r > '~' || r == '\\':
			return '?'
		}
		return r
	}, text)
}
