package ledger

import (
	"encoding/base64"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	// Validity is how long a signed list is good. Verifiers can go on without the
	// controller for that long, less ResignAfter.
	Validity = 24 * time.Hour
	// ResignAfter is the age at which a list is signed anew.
	ResignAfter = time.Hour
	// MaxSkew is how far in the future a signature may be dated before it is made anew.
	MaxSkew = 5 * time.Second
	// ttl is how long a verifier outside the cluster may keep a list.
	ttl = time.Minute
)

// readSigned returns a list token's iat, or 1970, and its statuses, still encoded, or "".
func readSigned(token string) (signedAt time.Time, statuses string) {
	jwt, err := jose.ParseJWT(token)
	if err != nil {
		return time.Unix(0, 0), ""
	}
	return contentOf(jwt)
}

func contentOf(jwt *jose.JWT) (signedAt time.Time, statuses string) {
	iat, _ := jwt.Payload["iat"].(json.Number)
	seconds, _ := iat.Int64()
	members, _ := jwt.Payload["status_list"].(map[string]any)
	statuses, _ = members["lst"].(string)
	return time.Unix(seconds, 0), statuses
}

// wellSigned reports whether a spec's token is what signer would make of it, and recent.
func wellSigned(spec *v1alpha1.StatusListSpec, signer *sdjwt.PrivateKey, now time.Time) bool {
	jwt, err := jose.ParseJWT(spec.Token)
	if err != nil {
		return false
	}
	chain, _ := jwt.Header["x5c"].([]any)
	signedAt, statuses := contentOf(jwt)
	age := now.Sub(signedAt)
	return age >= -MaxSkew && age < ResignAfter && statuses == spec.Statuses && jwt.Payload["sub"] == spec.URI &&
		fragment(jwt.KeyID()) == fragment(signer.ID) &&
		slices.EqualFunc(chain, signer.Certificates, func(text any, der []byte) bool { return text == base64.StdEncoding.EncodeToString(der) }) &&
		jwt.Verify(signer.Signer.Public()) == nil
}

// fragment returns the key's own name from a kid that may be a DID URL.
func fragment(kid string) string { return kid[strings.LastIndexByte(kid, '#')+1:] }

// sign leaves the old token in place if it fails.
func sign(spec *v1alpha1.StatusListSpec, signer *sdjwt.PrivateKey, now time.Time) error {
	statuses, err := statuslist.Decode(statuslist.Bits, spec.Statuses)
	if err != nil {
		return err
	}
	token, err := (&statuslist.Token{List: statuses, URI: spec.URI, IssuedAt: now, ExpiresAt: now.Add(Validity), TTL: ttl}).Sign(signer)
	if err == nil {
		spec.Token = token
	}
	return err
}

// statusesOf reads a spec's statuses, or if they are damaged, their copy in the token.
func statusesOf(spec *v1alpha1.StatusListSpec) (*statuslist.List, error) {
	if statuses, err := statuslist.Decode(statuslist.Bits, spec.Statuses); err == nil {
		return statuses, nil
	}
	_, signed := readSigned(spec.Token)
	return statuslist.Decode(statuslist.Bits, signed)
}
