package sdjwt

import (
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
)

// VerifyOptions say what a verifier trusts and requires. No zero value turns a
// check off.
type VerifyOptions struct {
	// Keys are the keys of the one issuer that is trusted for this token.
	Keys KeySet
	// Now is the time of the check.
	Now time.Time
	// Leeway allows for clocks that differ, in every time check.
	Leeway time.Duration
	// Audience names this verifier. A key binding needs it, and so does a
	// credential that has an aud of its own.
	Audience string
	// KeyBinding says whether and how the holder must prove its key.
	KeyBinding KeyBinding
	// Typ lists accepted typ headers, beside the one that the format requires.
	// A format that requires none accepts any while this is empty.
	Typ []string
	// CheckStatus is asked about a credential that has a status entry, once all
	// else has passed. It returns nil, or an error that Verify passes on, such as
	// [Revoked]. Without it such a credential is refused, unless IgnoreStatus.
	CheckStatus  func(StatusReference) error
	IgnoreStatus bool
	// Cache, if set, spares the issuer's signature check for a known credential.
	Cache *SignatureCache
}

// A StatusReference is a credential's entry in a Token Status List.
type StatusReference struct {
	URI   string
	Index int
}

// Verified is what a token that passed says.
type Verified struct {
	// Claims is the processed payload: what is plain, and what was disclosed.
	Claims Claims
	// Issuer, Types and ExpiresAt are read as the format defines them. Each is
	// zero if the credential does not say.
	Issuer    string
	Types     []string
	ExpiresAt time.Time
	// Key is the issuer's key that signed.
	Key PublicKey
	// Status is nil if the credential has no entry in a Token Status List.
	Status *StatusReference
	// Binding is nil if key binding was not required.
	Binding *Binding
}

// Verify checks a presentation (RFC 9901, 7.1 and 7.3). A refusal wraps a
// [Reason]; unusable options give an [*OptionError].
func Verify(presentation string, format Format, options VerifyOptions) (*Verified, error) {
	t, err := Parse(presentation, format)
	if err != nil {
		return nil, err
	}
	return t.Verify(options)
}

// Verify is the package's [Verify] for a token that is already parsed.
func (t *Token) Verify(o VerifyOptions) (*Verified, error) {
	if err := o.KeyBinding.validate(o.Audience); err != nil {
		return nil, err
	}
	v, err := t.verifyIssued(o, nil)
	if err != nil {
		return nil, err
	}
	if aud, ok := v.Claims["aud"]; ok && (o.Audience == "" || !slices.Contains(stringsOf(aud), o.Audience)) {
		return nil, WrongAudience.Errorf("the credential's own aud does not include this verifier's audience")
	}
	if !o.KeyBinding.NotRequired {
		if v.Binding, err = t.verifyBinding(v.Claims, o); err != nil {
			return nil, err
		}
	}
	var statusErr error
	v.Status, statusErr = t.rules.statusOf(v.Claims)
	switch {
	case o.IgnoreStatus || v.Status == nil && statusErr == nil:
	case statusErr != nil:
		return nil, statusErr
	case o.CheckStatus == nil:
		return nil, StatusUnknown.Errorf("the credential has a status entry, and nothing was given to check it")
	default:
		if err := o.CheckStatus(*v.Status); err != nil {
			return nil, err
		}
	}
	return v, nil
}

// verifyIssued makes the checks that holders and verifiers share.
func (t *Token) verifyIssued(o VerifyOptions, root *trace) (*Verified, error) {
	switch {
	case o.Now.IsZero():
		return nil, badOption("Now", "give the time of the check")
	case o.Leeway < 0:
		return nil, badOption("Leeway", "it is negative")
	}
	key, err := t.verifySignature(o.Keys, o.Cache)
	if err != nil {
		return nil, err
	}
	if err := t.checkTyp(o.Typ); err != nil {
		return nil, err
	}
	claims, err := t.signedClaims(root)
	if err != nil {
		return nil, err
	}
	v := &Verified{Claims: claims, Issuer: t.rules.issuerOf(claims), Key: key}
	if v.Types, err = t.rules.typesOf(claims); err != nil {
		return nil, err
	}
	if err := t.checkDataModel(claims); err != nil {
		return nil, err
	}
	period, err := t.rules.validityOf(claims)
	if err != nil {
		return nil, Malformed.Errorf("%v", err)
	}
	v.ExpiresAt = period.until
	return v, period.check(o.Now, o.Leeway)
}

func (t *Token) verifySignature(keys KeySet, cache *SignatureCache) (PublicKey, error) {
	candidates, err := keys.Candidates(t.jwt.KeyID(), Algorithm(t.jwt.Algorithm()))
	if err != nil {
		return PublicKey{}, err
	}
	id, signer := cache.lookup(t.jwt.Text)
	for _, key := range candidates {
		if jose.SameKey(key.Key, signer) {
			return key, nil
		}
	}
	for _, key := range candidates {
		if t.jwt.Verify(key.Key) == nil {
			cache.remember(id, key.Key)
			return key, nil
		}
	}
	return PublicKey{}, BadSignature.Errorf("the signature does not match the issuer's keys")
}

func (t *Token) checkTyp(accepted []string) error {
	r := t.rules
	_, present := t.jwt.Header["typ"]
	switch {
	case t.jwt.HasTyp(statusListTyp) || t.jwt.HasTyp(keyBindingTyp):
		return WrongType.Errorf("the JWT is a status list or a key binding, not a credential: %s", t.jwt.DescribeTyp())
	case slices.ContainsFunc(accepted, func(typ string) bool { return typ != "" && t.jwt.HasTyp(typ) }):
	case r.typChecked && !t.jwt.HasTyp(r.typ) && (present || !r.typOptional):
		return WrongType.Errorf("the format %s needs the typ header %s, and %s", r.format, r.typ, t.jwt.DescribeTyp())
	case !r.typChecked && len(accepted) > 0:
		return WrongType.Errorf("the typ header is none of those accepted: %s", t.jwt.DescribeTyp())
	}
	return t.checkKind()
}
