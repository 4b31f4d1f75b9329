// Package jose signs, verifies and encrypts, and reads and writes keys.
//
// It is the only package that imports jwx. It hands jwx finished bytes and
// standard library keys, and checks by itself that an algorithm fits a key.
package jose

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jws"
)

// MaxRSABits bounds the cost of one check.
const MaxRSABits = 8192

const (
	minRSABits = 2048
	newRSABits = 3072
)

// Errors of [Sign] and [Verify].
var (
	ErrAlgorithm = errors.New("the algorithm is not supported; use ES256, ES384, ES512, EdDSA, Ed25519, PS256, PS384, PS512, RS256, RS384 or RS512")
	ErrKeyMisfit = errors.New("the algorithm does not fit the key")
	ErrSignature = errors.New("the signature does not match")
)

type algorithm struct {
	keyKind  string // a curve's JWK name, or RSA
	signer   jws.Signer
	verifier jws.Verifier
}

var algorithms = map[string]algorithm{
	"ES256":   builtin(jwa.ES256, "P-256"),
	"ES384":   builtin(jwa.ES384, "P-384"),
	"ES512":   builtin(jwa.ES512, "P-521"),
	"EdDSA":   builtin(jwa.EdDSA, "Ed25519"),
	"Ed25519": builtin(jwa.EdDSA, "Ed25519"),
	"PS256":   builtin(jwa.PS256, "RSA"),
	"PS384":   builtin(jwa.PS384, "RSA"),
	"PS512":   builtin(jwa.PS512, "RSA"),
	"RS256":   builtin(jwa.RS256, "RSA"),
	"RS384":   builtin(jwa.RS384, "RSA"),
	"RS512":   builtin(jwa.RS512, "RSA"),
}

var curves = map[string]elliptic.Curve{"P-256": elliptic.P256(), "P-384": elliptic.P384(), "P-521": elliptic.P521()}

var defaultAlgorithms = map[string]string{"P-256": "ES256", "P-384": "ES384", "P-521": "ES512", "Ed25519": "EdDSA", "RSA": "PS256"}

func builtin(name jwa.SignatureAlgorithm, keyKind string) algorithm {
	signer, signerErr := jws.NewSigner(name)
	verifier, verifierErr := jws.NewVerifier(name)
	if err := errors.Join(signerErr, verifierErr); err != nil {
		panic(err) // jwx registers these when it loads
	}
	return algorithm{keyKind, signer, verifier}
}

// kindOf returns "" for a key that is unsupported or too weak.
func kindOf(key crypto.PublicKey) string {
	switch k := key.(type) {
	case *ecdsa.PublicKey:
		if k != nil && k.Curve != nil && curves[k.Params().Name] != nil {
			return k.Params().Name
		}
	case ed25519.PublicKey:
		if len(k) == ed25519.PublicKeySize && !hasSmallOrder(k) {
			return "Ed25519"
		}
	case *rsa.PublicKey:
		if k != nil && k.N != nil && k.N.BitLen() >= minRSABits && k.N.BitLen() <= MaxRSABits {
			return "RSA"
		}
	}
	return ""
}

var errKeyKind = fmt.Errorf("the key is not a public key on P-256, P-384, P-521 or Ed25519, or RSA of %d to %d bits", minRSABits, MaxRSABits)

// whyUnusable is the error for a key that has no kind.
func whyUnusable(key crypto.PublicKey) error {
	if k, ok := key.(ed25519.PublicKey); ok && len(k) == ed25519.PublicKeySize {
		return errors.New("the Ed25519 key has small order, so anyone can sign for it; make a new key")
	}
	return errKeyKind
}

// TooLarge reports whether key is past [MaxRSABits]. crypto/x509 has no such bound, so
// each certificate needs this check before it is part of a chain.
func TooLarge(key crypto.PublicKey) bool {
	k, ok := key.(*rsa.PublicKey)
	return ok && k.N.BitLen() > MaxRSABits
}

// Supported reports whether alg is a signature algorithm that this package has.
func Supported(alg string) bool { return algorithms[alg].keyKind != "" }

// Fits reports whether alg signs with keys of this kind and size.
func Fits(alg string, key crypto.PublicKey) bool {
	return Supported(alg) && algorithms[alg].keyKind == kindOf(key)
}

// DefaultAlgorithm returns the algorithm for a key that names none.
func DefaultAlgorithm(key crypto.PublicKey) (string, error) {
	if alg, ok := defaultAlgorithms[kindOf(key)]; ok {
		return alg, nil
	}
	return "", whyUnusable(key)
}

// SameKey reports whether a and b are one supported public key.
func SameKey(a, b crypto.PublicKey) bool {
	if point, ok := a.(*ecdsa.PublicKey); ok && b == point { // Equal allocates
		return kindOf(a) != ""
	}
	key, ok := a.(interface{ Equal(crypto.PublicKey) bool })
	return ok && kindOf(a) != "" && kindOf(a) == kindOf(b) && key.Equal(b)
}

// GenerateKey makes a key for alg.
func GenerateKey(alg string) (crypto.Signer, error) {
	switch kind := algorithms[alg].keyKind; kind {
	case "":
		return nil, ErrAlgorithm
	case "RSA":
		return rsa.GenerateKey(rand.Reader, newRSABits)
	case "Ed25519":
		_, key, err := ed25519.GenerateKey(rand.Reader)
		return key, err
	default:
		return ecdsa.GenerateKey(curves[kind], rand.Reader)
	}
}

func lookup(alg string, key crypto.PublicKey) (algorithm, error) {
	switch {
	case !Supported(alg):
		return algorithm{}, ErrAlgorithm
	case !Fits(alg, key):
		return algorithm{}, ErrKeyMisfit
	}
	return algorithms[alg], nil
}

// Sign returns the signature of message in its JWS form.
func Sign(alg string, key crypto.Signer, message []byte) ([]byte, error) {
	if key == nil {
		return nil, errors.New("there is no key to sign with")
	}
	a, err := lookup(alg, key.Public())
	if err != nil {
		return nil, err
	}
	return a.signer.Sign(message, key)
}

// Verify checks a signature that [Sign] made.
func Verify(alg string, key crypto.PublicKey, message, signature []byte) error {
	a, err := lookup(alg, key)
	if err != nil {
		return err
	}
	if a.verifier.Verify(message, signature, key) != nil {
		return ErrSignature
	}
	return nil
}
