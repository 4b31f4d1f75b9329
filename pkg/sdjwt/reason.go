package sdjwt

import (
	"errors"
	"fmt"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
)

// A Reason says why a token was refused. It is an error, for [errors.Is].
type Reason string

// The reasons, shared with the command line, the verifier and its metrics.
const (
	Malformed         Reason = "Malformed"         // not a token of the expected format
	LimitExceeded     Reason = "LimitExceeded"     // too large, too deep or too costly
	BadAlgorithm      Reason = "BadAlgorithm"      // an unsupported algorithm or hash, or one that does not fit the key
	BadSignature      Reason = "BadSignature"      // the issuer's signature does not match
	UntrustedIssuer   Reason = "UntrustedIssuer"   // no trusted key can have signed it
	WrongType         Reason = "WrongType"         // the typ header or the credential's type is not accepted
	BadDisclosure     Reason = "BadDisclosure"     // a disclosure or a digest breaks the rules
	Expired           Reason = "Expired"           // its validity has ended
	NotYetValid       Reason = "NotYetValid"       // its validity has not begun
	WrongAudience     Reason = "WrongAudience"     // the credential's own aud leaves this verifier out
	KeyBindingMissing Reason = "KeyBindingMissing" // no proof of the holder's key
	KeyBindingInvalid Reason = "KeyBindingInvalid" // a proof with the wrong signer, audience, nonce, time or hash
	Replayed          Reason = "Replayed"          // the key binding was used before
	Revoked           Reason = "Revoked"           // withdrawn for good
	Suspended         Reason = "Suspended"         // withdrawn for now
	StatusUnknown     Reason = "StatusUnknown"     // its status list is missing, expired or unverifiable
	ClaimMissing      Reason = "ClaimMissing"      // a required claim is absent or withheld
	RuleFailed        Reason = "RuleFailed"        // the policy's rule did not hold
	PolicyInvalid     Reason = "PolicyInvalid"     // the policy cannot be applied, so it lets no one in
	Unavailable       Reason = "Unavailable"       // the verifier could not decide
)

// Reasons returns every [Reason].
func Reasons() []Reason {
	return []Reason{
		Malformed, LimitExceeded, BadAlgorithm, BadSignature, UntrustedIssuer, WrongType, BadDisclosure,
		Expired, NotYetValid, WrongAudience, KeyBindingMissing, KeyBindingInvalid, Replayed, Revoked,
		Suspended, StatusUnknown, ClaimMissing, RuleFailed, PolicyInvalid, Unavailable,
	}
}

func (r Reason) Error() string { return string(r) }

// Errorf returns an [*Error] with this reason.
func (r Reason) Errorf(format string, args ...any) error {
	return &Error{Reason: r, Message: fmt.Sprintf(format, args...)}
}

// An Error is a refusal.
type Error struct {
	Reason  Reason
	Message string
}

func (e *Error) Error() string { return string(e.Reason) + ": " + e.Message }

// Unwrap returns the reason.
func (e *Error) Unwrap() error { return e.Reason }

// An OptionError is a mistake of the caller, not a fault of a token.
type OptionError struct {
	// Option names the field or argument, such as "Disclosable" or "Claims".
	Option  string
	Message string
	cause   error
}

func (e *OptionError) Error() string { return e.Option + ": " + e.Message }

// Unwrap returns [LimitExceeded] if the option is past a limit, and the error of a
// key's Signer if that has failed.
func (e *OptionError) Unwrap() error { return e.cause }

func badOption(option, format string, args ...any) error {
	err := fmt.Errorf(format, args...)
	e := &OptionError{Option: option, Message: err.Error()}
	if isLimit(err) {
		e.cause = LimitExceeded
	}
	return e
}

var errLimit = claimpath.ErrLimit

func isLimit(err error) bool { return errors.Is(err, errLimit) || errors.Is(err, jsonvalue.ErrTooDeep) }

// unreadable refuses a part of a token that did not parse.
func unreadable(reason Reason, part string, err error) error {
	if isLimit(err) {
		reason = LimitExceeded
	}
	return reason.Errorf("%s: %v", part, err)
}
