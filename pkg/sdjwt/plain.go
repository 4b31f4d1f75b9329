package sdjwt

import (
	"slices"
	"strings"
)

// What keeps FormatJWT apart from the SD-JWT formats. An SD-JWT's signed part is a JWT
// too, and a JWT with a ~ after it is an SD-JWT, so both ways need a check.

func (r *rules) checkPlainOptions(o IssueOptions) error {
	const hidesNothing = "the format %s hides nothing, so it has no %s; leave that out, or use an SD-JWT format"
	switch {
	case len(o.Disclosable) > 0:
		return badOption("Disclosable", hidesNothing, r.format, "claims to disclose")
	case o.Decoys != 0 || o.PadTo != 0:
		return badOption("Decoys", hidesNothing, r.format, "decoys")
	case o.Hash != "":
		return badOption("Hash", hidesNothing, r.format, "digests")
	case o.Holder != nil || o.HolderDID != "":
		return badOption("Holder", "the format %s is a bearer token, and is bound to no key; leave the holder out", r.format)
	}
	return nil
}

// checkPlainClaims returns the fault of claims that a plain JWT cannot have.
func (r *rules) checkPlainClaims(claims Claims) *Error {
	audiences := listOf(claims["aud"])
	isName := func(value any) bool { name, _ := value.(string); return name != "" }
	_, bound := claims["cnf"]
	switch {
	case usesReservedName(claims):
		return &Error{WrongType, "_sd, _sd_alg and ... mark the signed part of an SD-JWT, and the format " + string(r.format) + " has none of them"}
	case bound:
		return &Error{WrongType, "cnf binds a token to a key, and the format " + string(r.format) + " is for bearer tokens"}
	case len(audiences) == 0 || slices.ContainsFunc(audiences, func(aud any) bool { return !isName(aud) }):
		return &Error{WrongAudience, "the format " + string(r.format) + " needs the claim aud, with the name of the service that takes it, or a list of names"}
	}
	return nil
}

func usesReservedName(value any) bool {
	switch container := value.(type) {
	case []any:
		return slices.ContainsFunc(container, usesReservedName)
	case Claims:
		for name, member := range container {
			if isReserved(name) || usesReservedName(member) {
				return true
			}
		}
	}
	return false
}

func (t *Token) readPlain(text string) error {
	if strings.Contains(text, "~") {
		return Malformed.Errorf("the format %s is a bare JWT, and this token has a ~ as an SD-JWT does", t.rules.format)
	}
	if err := t.readJWT(text); err != nil {
		return err
	}
	t.plainFault = t.rules.checkPlainClaims(t.jwt.Payload)
	return nil
}

// checkKind refuses a plain JWT where an SD-JWT is expected, and the reverse.
func (t *Token) checkKind() error {
	switch {
	case t.plainFault != nil:
		return t.plainFault
	case !t.rules.plain && t.jwt.Header[formatHeader] == string(FormatJWT):
		return WrongType.Errorf("its issuer marked it as a plain JWT, and the format %s is for SD-JWTs", t.rules.format)
	}
	return nil
}
