// Package oidc writes the two documents of OpenID Connect Discovery 1.0, by which a service
// finds the keys of plain JWTs. The verifier serves them, and the command line writes them to files.
package oidc

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// The places of the documents, below the issuer's URL.
const (
	ConfigurationPath = "/.well-known/openid-configuration"
	KeysPath          = "/.well-known/jwks.json"
)

// URL returns the address of one of an issuer's documents.
func URL(issuer, path string) string { return strings.TrimSuffix(issuer, "/") + path }

// A configuration has no authorization endpoint, as that of Kubernetes has none: nobody signs in here.
type configuration struct {
	Issuer        string            `json:"issuer"`
	KeysURI       string            `json:"jwks_uri"`
	ResponseTypes []string          `json:"response_types_supported"`
	SubjectTypes  []string          `json:"subject_types_supported"`
	Algorithms    []sdjwt.Algorithm `json:"id_token_signing_alg_values_supported"`
	Claims        []string          `json:"claims_supported"`
}

// Documents returns both documents by their paths. The keys must sign no other format:
// a service would take the signed part of an SD-JWT for a token.
func Documents(issuer string, keys sdjwt.KeySet) (map[string][]byte, error) {
	c := configuration{
		Issuer: issuer, KeysURI: URL(issuer, KeysPath), ResponseTypes: []string{"id_token"}, SubjectTypes: []string{"public"},
		Claims: []string{"aud", "exp", "iat", "iss", "nbf", "sub"},
	}
	var jwks []map[string]any
	for _, key := range keys {
		members, err := jose.PublicJWK(key.Key)
		if err != nil {
			return nil, err
		}
		members["kid"], members["alg"], members["use"] = key.ID, key.Algorithm, "sig"
		jwks, c.Algorithms = append(jwks, members), append(c.Algorithms, key.Algorithm)
	}
	slices.Sort(c.Algorithms)
	c.Algorithms = slices.Compact(c.Algorithms)

	documents := map[string][]byte{}
	for path, value := range map[string]any{ConfigurationPath: c, KeysPath: map[string]any{"keys": jwks}} {
		text, err := json.Marshal(value)
		if err != nil {
			return nil, err
		}
		documents[path] = text
	}
	return documents, nil
}
