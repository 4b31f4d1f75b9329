package sdjwt

import (
	"slices"
	"strings"
)

// formatHeader tells a holder the format, where nothing else in the signed JWT
// would. A verifier reads it only to refuse a plain JWT as an SD-JWT.
const formatHeader = "sdjwt_format"

// GuessFormat tells a holder the format of its own credential, or of a
// presentation of it. It is right for all that [Issue] signs. For the tokens of
// other issuers it goes by their shape, and falls back on [FormatSDJWT].
//
// A verifier must not use it: that would let a token pick its own rules.
func GuessFormat(credential string) Format {
	// Between them these read every serialization and envelope, strictest first.
	for _, format := range []Format{FormatSDJWT, FormatDraft06, FormatEBSI, FormatVC2023, FormatDraft02} {
		t, err := Parse(credential, format)
		if err != nil {
			continue
		}
		if marked := markedFormat(t.jwt.Header, t.jwt.Payload); marked != "" {
			return marked
		}
		if t.fitsUnmarked() {
			return format
		}
	}
	return FormatSDJWT
}

// markedFormat returns the format that the issuer's JWT shows, or "".
func markedFormat(header, payload Claims) Format {
	named, _ := header[formatHeader].(string)
	issuer, _ := payload["iss"].(string)
	vc, _ := payload["vc"].(Claims)
	_, typed := payload["type"].(string)
	switch typ := header["typ"]; {
	case slices.ContainsFunc(formats, func(r rules) bool { return r.format == Format(named) }):
		return Format(named)
	case typ == "dc+sd-jwt" && payload["vct"] != nil:
		return FormatVC
	case vc["@context"] != nil && payload[hashMember] == nil && strings.HasPrefix(issuer, "did:"):
		return FormatEBSI
	case typ == "vc+sd-jwt" && payload["@context"] != nil && payload["issuer"] != nil:
		return FormatW3C
	case typ == "vc+sd-jwt" && typed && payload["vct"] == nil:
		return FormatVC2023
	}
	return ""
}

// fitsUnmarked reports whether a token with no mark has what its format needs.
func (t *Token) fitsUnmarked() bool {
	r := t.rules
	if _, err := r.typesOf(t.jwt.Payload); err != nil || r.dataModel {
		return false
	}
	if t.bindingJWT == "" || r.bindingHash == "" {
		return true
	}
	proof, err := t.proof()
	return err != nil || proof.Payload[r.bindingHash] != nil
}
