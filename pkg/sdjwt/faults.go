package sdjwt

import (
	"errors"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
)

// Faults lists the rules of its format that the token breaks, as far as that shows
// without the issuer's keys. It is for telling a person what is wrong: a token with
// no faults is still unverified.
func (t *Token) Faults(now time.Time, leeway time.Duration) []error {
	var faults []error
	if !jose.Supported(t.jwt.Algorithm()) {
		faults = append(faults, BadAlgorithm.Errorf("%v", jose.ErrAlgorithm))
	}
	_, chainErr := t.Certificates()
	claims, err := t.process(nil)
	faults = append(faults, t.checkTyp(nil), chainErr, err)
	if err == nil {
		_, typeErr := t.rules.typesOf(claims)
		_, statusErr := t.rules.statusOf(claims)
		faults = append(faults, typeErr, t.checkDataModel(claims), t.validityFault(claims, now, leeway), statusErr, exposedKeyFault(claims), t.bindingFault(claims))
	}
	return slices.DeleteFunc(faults, func(err error) bool { return err == nil })
}

func (t *Token) validityFault(claims Claims, now time.Time, leeway time.Duration) error {
	period, err := t.rules.validityOf(claims)
	if err != nil {
		return Malformed.Errorf("%v", err)
	}
	return period.check(now, leeway)
}

func exposedKeyFault(claims Claims) error {
	if _, err := confirmationKey(claims); errors.Is(err, jose.ErrPrivateKey) {
		return KeyBindingInvalid.Errorf("cnf holds a private key, so whoever sees the token can pose as its holder; replace the key, and put only its public part in cnf")
	}
	return nil
}

// bindingFault leaves out the audience, the nonce and the age, which are a verifier's to ask for.
func (t *Token) bindingFault(claims Claims) error {
	if t.bindingJWT == "" && t.envelope == nil {
		return nil
	}
	proof, err := t.proof()
	if err != nil {
		return err
	}
	if holder, err := t.rules.holderOf(claims); err == nil && holder != nil && proof.Verify(holder.Key) != nil {
		return KeyBindingInvalid.Errorf("the key binding is not signed by the holder's key")
	}
	return t.checkBindingScope(proof, claims)
}
