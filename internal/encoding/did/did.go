// Package did reads and writes the DIDs that spell out their own key: did:key
// and did:jwk.
package did

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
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

// PublicKey returns the key of a did:key or did:jwk. A fragment is ignored.
func PublicKey(url string) (crypto.PublicKey, error) {
	id := Base(url)
	if len(id) > maxLength {
		return nil, fmt.Errorf("the DID is past the limit of %d characters", maxLength)
	}
	if multibase, ok := strings.CutPrefix(id, "did:key:"); ok {
		return MultibaseKey(multibase)
	}
	encoded, ok := strings.CutPrefix(id, "did:jwk:")
	if !ok {
		return nil, errors.New("it is neither a did:key nor a did:jwk")
	}
	data, err := jose.Decode(encoded)
	if err != nil {
		return nil, err
	}
	return parseJWK(data)
}

// MultibaseKey reads a key as did:key and publicKeyMultibase write it.
func MultibaseKey(text string) (crypto.PublicKey, error) {
	data, err := []byte(nil), errors.New("unknown base")
	if rest, ok := strings.CutPrefix(text, "z"); ok && len(text) <= maxLength {
		data, err = base58.Decode(rest)
	} else if rest, ok := strings.CutPrefix(text, "u"); ok {
		data, err = jose.Decode(rest)
	}
	if err != nil {
		return nil, errors.New("its key is neither z and base58 nor u and base64url")
	}
	if rest, ok := bytes.CutPrefix(data, []byte(codecJWK)); ok {
		return parseJWK(rest)
	}
	if rest, ok := bytes.CutPrefix(data, []byte(codecEd25519)); ok && len(rest) == ed25519.PublicKeySize {
		return ed25519.PublicKey(rest), nil
	}
	for codec, curve := range curveCodecs {
		if rest, ok := bytes.CutPrefix(data, []byte(codec)); ok {
			return decompress(curve, rest)
		}
	}
	return nil, errors.New("its key is not Ed25519, P-256, P-384, P-521 or a JWK")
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

func parseJWK(data []byte) (crypto.PublicKey, error) {
	members, err := jsonvalue.ParseObject(data)
	if err != nil {
		return nil, err
	}
	return jose.ParsePublicJWK(members)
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
