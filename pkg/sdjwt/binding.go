package sdjwt

import (
	"cmp"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
)

// DefaultMaxAge is how old a key binding may be unless the verifier says.
const DefaultMaxAge = time.Minute

// KeyBinding is a verifier's choice about the holder's proof. Set exactly one
// of Nonce, AnyNonce and NotRequired; the zero value is an error.
type KeyBinding struct {
	// Nonce requires a key binding that holds this nonce.
	Nonce string
	// AnyNonce requires a key binding with a nonce of the holder's choice. The
	// caller must then refuse repeats.
	AnyNonce bool
	// NotRequired accepts a token from whoever has it. A key binding that is
	// there all the same is not read.
	NotRequired bool

	// MaxAge is how old the key binding may be; [DefaultMaxAge] if zero.
	MaxAge time.Duration
	// AnyAge accepts a key binding however old.
	AnyAge bool
}

// A Binding is a holder's proof that passed.
type Binding struct {
	Holder   PublicKey
	Nonce    string
	IssuedAt time.Time
	// ExpiresAt is the proof's own exp, or zero.
	ExpiresAt time.Time
}

func (k KeyBinding) validate(audience string) error {
	choices := 0
	for _, chosen := range []bool{k.Nonce != "", k.AnyNonce, k.NotRequired} {
		if chosen {
			choices++
		}
	}
	switch {
	case choices != 1:
		return badOption("KeyBinding", "set exactly one of Nonce, AnyNonce and NotRequired")
	case k.MaxAge < 0:
		return badOption("KeyBinding", "MaxAge is negative")
	case !k.NotRequired && audience == "":
		return badOption("Audience", "key binding needs the verifier's audience")
	}
	return nil
}

func (t *Token) verifyBinding(claims Claims, o VerifyOptions) (*Binding, error) {
	proof, err := t.proof()
	if err != nil {
		return nil, err
	}
	holder, err := t.rules.holderOf(claims)
	switch {
	case err != nil:
		return nil, KeyBindingInvalid.Errorf("the credential's holder key: %v", err)
	case holder == nil:
		return nil, KeyBindingInvalid.Errorf("the credential names no holder key as a JWK, a did:key or a did:jwk")
	case !holder.verifies(Algorithm(proof.Algorithm())):
		return nil, KeyBindingInvalid.Errorf("the key binding's algorithm is unsupported or does not fit the holder's key")
	}

	b := &Binding{Holder: *holder}
	nonce, present := proof.Payload["nonce"]
	if !present && t.envelope != nil && t.rules.jtiAsNonce {
		nonce = proof.Payload["jti"]
	}
	b.Nonce, _ = nonce.(string)
	switch {
	case !t.rules.isFor(proof.Payload["aud"], o.Audience):
		return nil, KeyBindingInvalid.Errorf("the key binding's aud is not %q", o.Audience)
	case b.Nonce == "":
		return nil, KeyBindingInvalid.Errorf("the key binding has no nonce")
	case !o.KeyBinding.AnyNonce && b.Nonce != o.KeyBinding.Nonce:
		return nil, KeyBindingInvalid.Errorf("the key binding's nonce is not the expected one")
	}
	if err := t.checkBindingTime(b, proof.Payload, o); err != nil {
		return nil, err
	}
	if err := t.checkBindingScope(proof, claims); err != nil {
		return nil, err
	}
	if proof.Verify(holder.Key) != nil {
		return nil, KeyBindingInvalid.Errorf("the key binding is not signed by the holder's key")
	}
	return b, nil
}

// isFor reports whether a proof's aud names the audience. RFC 9901 allows only a
// string there, but EBSI's presentation is a plain JWT, whose aud may be an array.
func (r *rules) isFor(aud any, audience string) bool {
	return aud == audience || r.didBased && slices.Contains(stringsOf(aud), audience)
}

// proof returns the JWT that the holder signed.
func (t *Token) proof() (*jose.JWT, error) {
	if t.envelope != nil {
		return t.envelope, nil
	}
	if t.bindingJWT == "" {
		return nil, KeyBindingMissing.Errorf("key binding is required; present the credential with its holder key")
	}
	proof, err := jose.ParseJWT(t.bindingJWT)
	if err != nil {
		return nil, unreadable(KeyBindingInvalid, "the key binding JWT", err)
	}
	return proof, nil
}

// checkBindingTime also fills in the times of b.
func (t *Token) checkBindingTime(b *Binding, payload Claims, o VerifyOptions) error {
	issuedAt, err := timeOf(payload, "iat", true, t.rules.didBased)
	var period validity
	if err == nil {
		err = period.narrow(payload, "nbf", "exp", true, t.rules.didBased)
	}
	if issuedAt.IsZero() && t.rules.didBased {
		issuedAt = period.from // data model 1.1 dates a JWT by nbf
	}
	maxAge := cmp.Or(o.KeyBinding.MaxAge, DefaultMaxAge)
	switch {
	case err != nil:
		return KeyBindingInvalid.Errorf("the key binding's %v", err)
	case issuedAt.IsZero():
		return KeyBindingInvalid.Errorf("the key binding has no iat")
	case issuedAt.Unix() == lastSecond:
		return KeyBindingInvalid.Errorf("the key binding's iat %s", inMilliseconds)
	case issuedAt.After(o.Now.Add(o.Leeway)):
		return KeyBindingInvalid.Errorf("the key binding is dated in the future; check the holder's clock")
	case !o.KeyBinding.AnyAge && o.Now.After(issuedAt.Add(maxAge).Add(o.Leeway)):
		return KeyBindingInvalid.Errorf("the key binding is older than %s; make a new presentation", maxAge)
	case period.check(o.Now, o.Leeway) != nil:
		return KeyBindingInvalid.Errorf("the key binding is outside its own nbf and exp")
	}
	b.IssuedAt, b.ExpiresAt = issuedAt, period.until
	return nil
}

// checkBindingScope checks that the proof was made for this very token.
func (t *Token) checkBindingScope(proof *jose.JWT, claims Claims) error {
	r := t.rules
	if r.didBased {
		subject, _ := claims["sub"].(string)
		vp, _ := proof.Payload[vpEnvelope].(Claims)
		holder := did.Base(subject)
		if differ(holder, proof.Payload["iss"]) || differ(holder, vp["holder"]) {
			return KeyBindingInvalid.Errorf("the presentation's iss or holder is not the credential's sub")
		}
	}
	switch {
	case t.envelope != nil:
		return nil
	case r.bindingHash == "":
		return t.checkLooseBinding(proof)
	case !proof.HasTyp(keyBindingTyp):
		return KeyBindingInvalid.Errorf("the key binding JWT's typ is not %s: %s", keyBindingTyp, proof.DescribeTyp())
	}
	return t.checkBindingHash(proof, r.bindingHash)
}

// checkLooseBinding is for a format whose binding JWT need not cover the disclosures.
// A proof that does cover them must not pass for such a one, beside other disclosures.
func (t *Token) checkLooseBinding(proof *jose.JWT) error {
	for i := range formats {
		other := &formats[i]
		for _, member := range other.envelopes {
			if _, ok := proof.Payload[member]; ok {
				return KeyBindingInvalid.Errorf("an envelope stands in place of the binding JWT; present the envelope alone")
			}
		}
		if _, ok := proof.Payload[other.bindingHash]; ok && other.bindingHash != "" {
			if err := t.checkBindingHash(proof, other.bindingHash); err != nil {
				return err
			}
		}
	}
	return nil
}

func (t *Token) checkBindingHash(proof *jose.JWT, claim string) error {
	digest, err := t.digester()
	if err != nil {
		return err
	}
	if _, present := proof.Payload[claim]; !present {
		return KeyBindingInvalid.Errorf("the key binding has no %s, which the format %s requires", claim, t.rules.format)
	}
	if proof.Payload[claim] != digest(t.beforeBinding) {
		return KeyBindingInvalid.Errorf("the key binding's %s does not match the credential and its disclosures", claim)
	}
	return nil
}
