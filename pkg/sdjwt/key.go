package sdjwt

import (
	"crypto"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

// An Algorithm is a JWS signature algorithm.
type Algorithm string

// The supported algorithms. EdDSA and Ed25519 are two names for one.
const (
	ES256   Algorithm = "ES256"
	ES384   Algorithm = "ES384"
	ES512   Algorithm = "ES512"
	EdDSA   Algorithm = "EdDSA"
	Ed25519 Algorithm = "Ed25519"
	PS256   Algorithm = "PS256"
	PS384   Algorithm = "PS384"
	PS512   Algorithm = "PS512"
	RS256   Algorithm = "RS256"
	RS384   Algorithm = "RS384"
	RS512   Algorithm = "RS512"
)

// A PublicKey verifies signatures. Its JSON form is a JWK, and reading one that
// has a private part fails.
type PublicKey struct {
	Key       crypto.PublicKey // *ecdsa.PublicKey, ed25519.PublicKey or *rsa.PublicKey
	ID        string           // optional
	Algorithm Algorithm        // if set, the only algorithm that it verifies
}

// Thumbprint returns the key's SHA-256 thumbprint (RFC 7638).
func (k PublicKey) Thumbprint() (string, error) { return jose.Thumbprint(k.Key) }

// MarshalJSON writes a JWK.
func (k PublicKey) MarshalJSON() ([]byte, error) {
	members, err := jose.PublicJWK(k.Key)
	if err != nil {
		return nil, err
	}
	return jsonvalue.Marshal(k.describe(members))
}

func (k PublicKey) describe(members map[string]any) map[string]any {
	if k.ID != "" {
		members["kid"] = k.ID
	}
	if k.Algorithm != "" {
		members["alg"] = string(k.Algorithm)
	}
	return members
}

// UnmarshalJSON reads a JWK.
func (k *PublicKey) UnmarshalJSON(data []byte) error {
	members, err := jsonvalue.ParseObject(data)
	if err == nil {
		*k, err = publicKeyFrom(members)
	}
	return err
}

func publicKeyFrom(members map[string]any) (PublicKey, error) {
	key, err := jose.ParsePublicJWK(members)
	id, _ := members["kid"].(string)
	alg, _ := members["alg"].(string)
	return PublicKey{Key: key, ID: id, Algorithm: Algorithm(alg)}, err
}

func (k PublicKey) verifies(alg Algorithm) bool {
	edwards := func(a Algorithm) bool { return a == EdDSA || a == Ed25519 }
	return jose.Fits(string(alg), k.Key) && (k.Algorithm == "" || k.Algorithm == alg || edwards(k.Algorithm) && edwards(alg))
}

// A KeySet holds the keys of one issuer. Its JSON form is a JWKS.
type KeySet []PublicKey

// MarshalJSON writes a JWKS.
func (s KeySet) MarshalJSON() ([]byte, error) {
	return jsonvalue.Marshal(map[string]any{"keys": append([]PublicKey{}, s...)})
}

// UnmarshalJSON reads a JWKS. It passes over keys that are not for verifying or
// of an unknown kind, and fails on a private key or if no key is left.
func (s *KeySet) UnmarshalJSON(data []byte) error {
	document, err := jsonvalue.ParseObject(data)
	if err != nil {
		return err
	}
	entries, _ := document["keys"].([]any)
	var keys KeySet
	problem := errors.New(`it has no "keys" array with a signature key`)
	for i, entry := range entries {
		members, _ := entry.(map[string]any)
		key, err := publicKeyFrom(members)
		if err == nil {
			err = jose.CheckUse(members)
		}
		switch {
		case errors.Is(err, jose.ErrPrivateKey):
			return fmt.Errorf("keys[%d]: %w", i, err)
		case err != nil:
			problem = fmt.Errorf("keys[%d]: %w", i, err)
		default:
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return problem
	}
	*s = keys
	return nil
}

// Candidates returns the keys that can have made a signature with this kid and
// algorithm. A key without an ID answers to any kid, and the fragment of a DID
// URL names a key too. It refuses with [UntrustedIssuer] or [BadAlgorithm].
func (s KeySet) Candidates(kid string, alg Algorithm) (KeySet, error) {
	if !jose.Supported(string(alg)) {
		return nil, BadAlgorithm.Errorf("%v", jose.ErrAlgorithm)
	}
	fragment := func(id string) string { return id[strings.LastIndexByte(id, '#')+1:] }
	var found KeySet
	named := false
	for _, key := range s {
		if kid == "" || key.ID == "" || fragment(key.ID) == fragment(kid) {
			named = true
			if key.verifies(alg) {
				found = append(found, key)
			}
		}
	}
	switch {
	case !named:
		return nil, UntrustedIssuer.Errorf("no trusted key has the token's kid")
	case len(found) == 0:
		return nil, BadAlgorithm.Errorf("%s does not fit the issuer's key", alg)
	}
	return found, nil
}

// A PrivateKey signs. It prints as its ID alone, and has no JSON form but
// [PrivateKey.JWK], so that it does not slip into a log.
type PrivateKey struct {
	Signer       crypto.Signer `json:"-"`
	ID           string        // the kid header
	Algorithm    Algorithm
	Certificates [][]byte // in DER, leaf first; the x5c header
}

// GenerateKey makes a key whose ID is its thumbprint.
func GenerateKey(alg Algorithm) (*PrivateKey, error) {
	signer, err := jose.GenerateKey(string(alg))
	if err != nil {
		return nil, err
	}
	return NewPrivateKey(signer, alg)
}

// NewPrivateKey wraps signer, with its thumbprint as the ID. An empty alg
// stands for the usual one for such a key.
func NewPrivateKey(signer crypto.Signer, alg Algorithm) (*PrivateKey, error) {
	if signer == nil {
		return nil, errors.New("there is no key")
	}
	usual, err := jose.DefaultAlgorithm(signer.Public())
	if err != nil {
		return nil, err
	}
	if alg == "" {
		alg = Algorithm(usual)
	}
	if !jose.Fits(string(alg), signer.Public()) {
		return nil, fmt.Errorf("%w; use %s", jose.ErrKeyMisfit, usual)
	}
	id, err := jose.Thumbprint(signer.Public())
	return &PrivateKey{Signer: signer, ID: id, Algorithm: alg}, err
}

// ParsePrivateKey reads a private JWK.
func ParsePrivateKey(jwk []byte) (*PrivateKey, error) {
	members, err := jsonvalue.ParseObject(jwk)
	if err != nil {
		return nil, err
	}
	signer, err := jose.ParsePrivateJWK(members)
	if err != nil {
		return nil, err
	}
	alg, _ := members["alg"].(string)
	key, err := NewPrivateKey(signer, Algorithm(alg))
	if id, _ := members["kid"].(string); err == nil && id != "" {
		key.ID = id
	}
	return key, err
}

// JWK returns the key as a private JWK. Keep it secret.
func (k *PrivateKey) JWK() ([]byte, error) {
	members, err := jose.PrivateJWK(k.Signer)
	if err != nil {
		return nil, err
	}
	return jsonvalue.Marshal(k.Public().describe(members))
}

// Public returns the public part.
func (k *PrivateKey) Public() PublicKey {
	return PublicKey{Key: k.Signer.Public(), ID: k.ID, Algorithm: k.Algorithm}
}

// Format prints the ID for every verb.
func (k PrivateKey) Format(f fmt.State, _ rune) { _, _ = fmt.Fprintf(f, "private key %q", k.ID) }

func (k *PrivateKey) sign(header, payload map[string]any) (string, error) {
	return jose.SignJWT(string(k.Algorithm), k.Signer, header, payload)
}

func (k *PrivateKey) x5c() []string {
	chain := make([]string, len(k.Certificates))
	for i, der := range k.Certificates {
		chain[i] = base64.StdEncoding.EncodeToString(der)
	}
	return chain
}
