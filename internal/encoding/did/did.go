// Package did reads and writes the DIDs that spell out their own key: did:key
// and did:jwk.
package did

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"

	"github.com/mr-tron/base58"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

// maxLength fits the largest RSA key, and bounds base58, which is quadratic.
const maxLength = 2200

// Multicodec prefixes, as varints.
const (
	codecEd25519 = "\xed\x01"
	codecRSA     = "\x85\x24"
	codecJWK     = "\xd1\xd6\x03"
)

var curveCodecs = map[string]elliptic.Curve{"\x80\x24": elliptic.P256(), "\x81\x24": elliptic.P384(), "\x82\x24": elliptic.P521()}

// Base returns a DID URL without its fragment.
func Base(url string) string {
	base, _, _ := strings.Cut(url, "#")
	return base
}

// HoldsKey reports whether url is a did:key or a did:jwk, sound or not.
func HoldsKey(url string) bool {
	return strings.HasPrefix(url, "did:key:") || strings.HasPrefix(url, "did:jwk:")
}

// A Key is one that may verify signatures.
type Key struct {
	Public crypto.PublicKey
	// Algorithm is the only one that it is for, if its JWK names one.
	Algorithm string
}

// Resolve returns the key of a did:key or did:jwk. A fragment is ignored.
func Resolve(url string) (Key, error) {
	id := Base(url)
	if len(id) > maxLength {
		return Key{}, fmt.Errorf("the DID is past the limit of %d characters", maxLength)
	}
	if multibase, ok := strings.CutPrefix(id, "did:key:"); ok {
		return MultibaseKey(multibase)
	}
	encoded, ok := strings.CutPrefix(id, "did:jwk:")
	if !ok {
		return Key{}, errors.New("it is neither a did:key nor a did:jwk")
	}
	data, err := jose.Decode(encoded)
	if err != nil {
		return Key{}, err
	}
	return parseJWK(data)
}

// PublicKey is [Resolve] for a caller that verifies nothing with the key.
func PublicKey(url string) (crypto.PublicKey, error) {
	key, err := Resolve(url)
	return key.Public, err
}

// MultibaseKey reads a key as did:key and publicKeyMultibase write it.
func MultibaseKey(text string) (Key, error) {
	data, err := decodeMultibase(text)
	if err != nil {
		return Key{}, err
	}
	if rest, ok := bytes.CutPrefix(data, []byte(codecJWK)); ok {
		return parseJWK(rest)
	}
	public, err := parseMulticodec(data)
	return Key{Public: public}, err
}

// BareEd25519 reads a multibase key without a multicodec prefix, as older DID
// documents hold it.
func BareEd25519(text string) (Key, error) {
	data, err := decodeMultibase(text)
	if err != nil || len(data) != ed25519.PublicKeySize {
		return Key{}, errors.New("its key is not the 32 bytes of Ed25519")
	}
	public, err := parseEd25519(data)
	return Key{Public: public}, err
}

func decodeMultibase(text string) ([]byte, error) {
	data, err := []byte(nil), errors.New("unknown base")
	if rest, ok := strings.CutPrefix(text, "z"); ok && len(text) <= maxLength {
		data, err = base58.Decode(rest)
	} else if rest, ok := strings.CutPrefix(text, "u"); ok {
		data, err = jose.Decode(rest)
	}
	if err != nil {
		return nil, errors.New("its key is neither z and base58 nor u and base64url")
	}
	return data, nil
}

func parseMulticodec(data []byte) (crypto.PublicKey, error) {
	if rest, ok := bytes.CutPrefix(data, []byte(codecEd25519)); ok && len(rest) == ed25519.PublicKeySize {
		return parseEd25519(rest)
	}
	if rest, ok := bytes.CutPrefix(data, []byte(codecRSA)); ok {
		return parseRSA(rest)
	}
	for codec, curve := range curveCodecs {
		if rest, ok := bytes.CutPrefix(data, []byte(codec)); ok {
			return decompress(curve, rest)
		}
	}
	return nil, errors.New("its key is not Ed25519, P-256, P-384, P-521, RSA or a JWK")
}

// parseEd25519 goes by way of a JWK, so that the same keys are refused.
func parseEd25519(point []byte) (crypto.PublicKey, error) {
	return jose.ParsePublicJWK(map[string]any{"kty": "OKP", "crv": "Ed25519", "x": jose.Encode(point)})
}

// parseRSA goes by way of a JWK, so that the limits on size and exponent are the same.
func parseRSA(der []byte) (crypto.PublicKey, error) {
	key, err := x509.ParsePKCS1PublicKey(der)
	if err != nil {
		return nil, errors.New("its RSA key is not PKCS#1")
	}
	members, err := jose.PublicJWK(key)
	if err != nil {
		return nil, err
	}
	return jose.ParsePublicJWK(members)
}

func decompress(curve elliptic.Curve, compressed []byte) (crypto.PublicKey, error) {
	x, y := elliptic.UnmarshalCompressed(curve, compressed)
	if x == nil {
		return nil, fmt.Errorf("its key is not a point on %s", curve.Params().Name)
	}
	size := len(compressed) - 1
	point := make([]byte, 1+2*size)
	point[0] = 4
	x.FillBytes(point[1 : 1+size])
	y.FillBytes(point[1+size:])
	return ecdsa.ParseUncompressedPublicKey(curve, point)
}

func parseJWK(data []byte) (Key, error) {
	members, err := jsonvalue.ParseObject(data)
	if err != nil {
		return Key{}, err
	}
	return KeyOfJWK(members)
}

// KeyOfJWK reads a key as did:jwk and publicKeyJwk hold it.
func KeyOfJWK(members map[string]any) (Key, error) {
	public, err := jose.ParsePublicJWK(members)
	if err == nil {
		err = jose.CheckUse(members)
	}
	if err != nil {
		return Key{}, err
	}
	algorithm, _ := members["alg"].(string)
	return Key{public, algorithm}, nil
}

// FromKey returns the did:key of key in the JWK form that EBSI uses.
func FromKey(key crypto.PublicKey) (string, error) {
	canonical, err := jose.CanonicalJWK(key)
	if err != nil {
		return "", err
	}
	return "did:key:z" + base58.Encode(append([]byte(codecJWK), canonical...)), nil
}

// KeyID returns the DID URL of the one key of a did:key or did:jwk.
func KeyID(url string) string {
	id := Base(url)
	if multibase, ok := strings.CutPrefix(id, "did:key:"); ok {
		return id + "#" + multibase
	}
	return id + "#0"
}
