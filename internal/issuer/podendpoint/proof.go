package podendpoint

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// maxProofSkew can be wide, since it is the nonce that shows a proof to be fresh.
const maxProofSkew = 5 * time.Minute

// checkProofs returns the keys that a client has proved to issuer, and the nonces, which are
// yet to be checked.
func checkProofs(proofs []string, issuer, clientID string, now time.Time) (keys []sdjwt.PublicKey, nonces []string, _ error) {
	for i, proof := range proofs {
		key, nonce, err := checkProof(proof, issuer, clientID, now)
		if err == nil && slices.ContainsFunc(keys, func(other sdjwt.PublicKey) bool { return jose.SameKey(key.Key, other.Key) }) {
			err = errors.New("an earlier proof has the same key, and members of a batch share none")
		}
		if err != nil {
			return nil, nil, refuse(vci.InvalidProof, "proofs.jwt[%d]: %v", i, err)
		}
		keys, nonces = append(keys, key), append(nonces, nonce)
	}
	return keys, nonces, nil
}

func checkProof(proof, issuer, clientID string, now time.Time) (key sdjwt.PublicKey, nonce string, err error) {
	jwt, err := jose.ParseJWT(proof)
	if err != nil {
		return key, "", fmt.Errorf("it is not a JWT: %w", err)
	}
	members, _ := jwt.Header["jwk"].(map[string]any)
	switch {
	case !jwt.HasTyp(vci.ProofTyp):
		return key, "", fmt.Errorf("its typ must be %s", vci.ProofTyp)
	case members == nil || jwt.Header["kid"] != nil || jwt.Header["x5c"] != nil:
		return key, "", errors.New("its header must have jwk, and neither kid nor x5c")
	}
	if key.Key, err = jose.ParsePublicJWK(members); err != nil {
		return key, "", fmt.Errorf("its jwk: %w", err)
	}
	if err := jwt.Verify(key.Key); err != nil {
		return key, "", fmt.Errorf("its signature: %w", err)
	}

	nonce, _ = jwt.Payload["nonce"].(string)
	switch iss, hasIss := jwt.Payload["iss"]; {
	case jwt.Audience() != issuer:
		return key, "", fmt.Errorf("its aud must be %s", issuer)
	case hasIss && iss != clientID:
		return key, "", fmt.Errorf("its iss must be %s, or be left out", clientID)
	case nonce == "":
		return key, "", errors.New("it has no nonce; get one from the nonce endpoint")
	}
	return key, nonce, checkTimes(jwt.Payload, now)
}

func checkTimes(payload map[string]any, now time.Time) error {
	earliest, latest := float64(now.Add(-maxProofSkew).Unix()), float64(now.Add(maxProofSkew).Unix())
	holds := func(name string, test func(float64) bool) bool {
		value, present := payload[name]
		number, _ := value.(json.Number)
		seconds, err := number.Float64()
		return err == nil && test(seconds) || !present && name != "iat"
	}
	switch {
	case !holds("iat", func(iat float64) bool { return earliest <= iat && iat <= latest }):
		return fmt.Errorf("its iat must be within %s of the controller's clock", maxProofSkew)
	case !holds("exp", func(exp float64) bool { return exp > float64(now.Unix()) }):
		return errors.New("it has expired")
	case !holds("nbf", func(nbf float64) bool { return nbf <= latest }):
		return errors.New("it is not valid yet")
	}
	return nil
}
