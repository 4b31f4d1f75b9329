package trust

import (
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Metadata is the document at /.well-known/jwt-vc-issuer.
type Metadata struct {
	Issuer string       `json:"issuer"`
	JWKS   sdjwt.KeySet `json:"jwks"`
}

// Metadata returns what others need to verify the key's tokens.
func (k *Key) Metadata() Metadata { return Metadata{k.identity.iss, k.keys} }

// A DIDDocument is what a did:web resolves to.
type DIDDocument struct {
	Context            []string             `json:"@context"`
	ID                 string               `json:"id"`
	VerificationMethod []VerificationMethod `json:"verificationMethod"`
	AssertionMethod    []string             `json:"assertionMethod"`
}

// A VerificationMethod is one key of a [DIDDocument].
type VerificationMethod struct {
	ID         string          `json:"id"`
	Type       string          `json:"type"`
	Controller string          `json:"controller"`
	Key        sdjwt.PublicKey `json:"publicKeyJwk"`
}

// DIDDocument returns nil unless the key's issuer is a did:web that ends in the
// key's own namespace and name.
func (k *Key) DIDDocument() *DIDDocument {
	id := k.identity.iss
	if !strings.HasPrefix(id, didWebPrefix) || !strings.HasSuffix(id, ":"+k.name.Namespace+":"+k.name.Name) {
		return nil
	}
	document := &DIDDocument{Context: []string{"https://www.w3.org/ns/did/v1", "https://w3id.org/security/jwk/v1"}, ID: id}
	for _, key := range k.keys {
		method := VerificationMethod{id + "#" + strings.TrimPrefix(key.ID, id+"#"), "JsonWebKey", id, key}
		document.VerificationMethod = append(document.VerificationMethod, method)
		document.AssertionMethod = append(document.AssertionMethod, method.ID)
	}
	return document
}
