package jose

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/lestrrat-go/jwx/v2/jwk"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

// ErrPrivateKey reports a secret where a public key belongs.
var ErrPrivateKey = errors.New("it is a private key; give only the public part")

var privateMembers = []string{"d", "p", "q", "dp", "dq", "qi", "oth", "k", "priv"}

// ParsePublicJWK reads the key of a JWK that has no private member.
func ParsePublicJWK(members map[string]any) (crypto.PublicKey, error) {
	for _, name := range privateMembers {
		if _, ok := members[name]; ok {
			return nil, ErrPrivateKey
		}
	}
	bytesOf := func(name string) []byte {
		text, _ := members[name].(string)
		data, _ := Decode(text) // an empty result fails the checks below
		return data
	}
	crv, _ := members["crv"].(string)

	var key crypto.PublicKey
	switch kty, _ := members["kty"].(string); {
	case kty == "EC" && curves[crv] != nil:
		x, y := bytesOf("x"), bytesOf("y")
		point, err := ecdsa.ParseUncompressedPublicKey(curves[crv], slices.Concat([]byte{4}, x, y))
		if err != nil || len(x) != len(y) {
			return nil, fmt.Errorf("its x and y are not a point on %s", crv)
		}
		key = point
	case kty == "OKP" && crv == "Ed25519":
		key = ed25519.PublicKey(bytesOf("x"))
	case kty == "RSA":
		e := new(big.Int).SetBytes(bytesOf("e"))
		if e.BitLen() < 2 || e.BitLen() > 31 {
			return nil, errors.New("its e is not an RSA exponent")
		}
		key = &rsa.PublicKey{N: new(big.Int).SetBytes(bytesOf("n")), E: int(e.Int64())}
	}
	if key == nil {
		return nil, cmp.Or(miscased(members), errKeyKind)
	}
	if kindOf(key) == "" {
		return nil, whyUnusable(key)
	}
	return key, nil
}

// miscased names a kty or a crv that is right but for its case.
func miscased(members map[string]any) error {
	for _, member := range []string{"kty", "crv"} {
		given, _ := members[member].(string)
		for _, name := range []string{"EC", "OKP", "RSA", "P-256", "P-384", "P-521", "Ed25519"} {
			if given != name && strings.EqualFold(given, name) {
				return fmt.Errorf("its %s is %q, and case matters; write %q", member, given, name)
			}
		}
	}
	return nil
}

// ErrNotForSignatures reports a key that its owner set aside for something else.
var ErrNotForSignatures = errors.New("its use, key_ops or alg says that it is not a signature key")

// CheckUse returns [ErrNotForSignatures] unless a JWK may verify signatures. Which
// algorithm it names is the caller's to compare.
func CheckUse(members map[string]any) error {
	use, hasUse := members["use"]
	listed := members["key_ops"]
	operations, _ := listed.([]any)
	_, algIsText := members["alg"].(string)
	if hasUse && use != "sig" || listed != nil && !slices.Contains(operations, "verify") || members["alg"] != nil && !algIsText {
		return ErrNotForSignatures
	}
	return nil
}

// PublicJWK returns the members that RFC 7638 requires of key, and no other.
func PublicJWK(key crypto.PublicKey) (map[string]any, error) {
	kind := kindOf(key)
	if kind == "" {
		return nil, whyUnusable(key)
	}
	switch k := key.(type) {
	case *ecdsa.PublicKey:
		point, err := k.Bytes()
		if err != nil {
			return nil, err
		}
		size := len(point) / 2
		return map[string]any{"kty": "EC", "crv": kind, "x": Encode(point[1 : 1+size]), "y": Encode(point[1+size:])}, nil
	case *rsa.PublicKey:
		return map[string]any{"kty": "RSA", "n": Encode(k.N.Bytes()), "e": Encode(big.NewInt(int64(k.E)).Bytes())}, nil
	default:
		return map[string]any{"kty": "OKP", "crv": kind, "x": Encode(key.(ed25519.PublicKey))}, nil
	}
}

// CanonicalJWK returns the one text of key that RFC 7638 and JCS agree on.
func CanonicalJWK(key crypto.PublicKey) ([]byte, error) {
	members, err := PublicJWK(key)
	if err != nil {
		return nil, err
	}
	return jsonvalue.Append(make([]byte, 0, 128), members)
}

// Thumbprint returns the SHA-256 thumbprint of RFC 7638.
func Thumbprint(key crypto.PublicKey) (string, error) {
	canonical, err := CanonicalJWK(key)
	if err != nil {
		return "", err
	}
	sum := sha256.Sum256(canonical)
	return Encode(sum[:]), nil
}

// ParsePrivateJWK reads the key of a private JWK, and checks that its private
// and public parts belong together.
func ParsePrivateJWK(members map[string]any) (crypto.Signer, error) {
	if _, ok := members["d"]; !ok {
		return nil, errors.New("it has no private part (d); give the private key")
	}
	public, known := map[string]any{}, map[string]any{}
	for _, name := range []string{"kty", "crv", "x", "y", "n", "e"} {
		if value, ok := members[name].(string); ok {
			public[name], known[name] = value, value
		}
	}
	for _, name := range privateMembers {
		if value, ok := members[name].(string); ok {
			known[name] = value
		}
	}
	publicKey, err := ParsePublicJWK(public)
	if err != nil {
		return nil, err
	}
	data, err := jsonvalue.Marshal(known)
	if err != nil {
		return nil, err
	}
	var raw any
	if jwk.ParseRawKey(data, &raw) == nil {
		if signer, ok := raw.(crypto.Signer); ok && signsFor(signer, publicKey) {
			return signer, nil
		}
	}
	return nil, errors.New("its private part is damaged or belongs to another key")
}

func signsFor(signer crypto.Signer, public crypto.PublicKey) bool {
	alg, probe := defaultAlgorithms[kindOf(public)], []byte("key pair check")
	signature, err := Sign(alg, signer, probe)
	return err == nil && Verify(alg, public, probe, signature) == nil
}

// PrivateJWK returns the members of key as a private JWK.
func PrivateJWK(key crypto.Signer) (map[string]any, error) {
	converted, err := jwk.FromRaw(key)
	if err != nil {
		return nil, fmt.Errorf("a key of type %T cannot be exported", key)
	}
	data, err := json.Marshal(converted)
	if err != nil {
		return nil, err
	}
	return jsonvalue.ParseObject(data)
}
