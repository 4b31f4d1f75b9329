package sdjwt

import (
	"slices"
	"strings"
)

// A Format is a document that defines tokens. The issuer and the verifier
// choose it; a token has no say.
type Format string

// The formats.
const (
	FormatVC      Format = "sd-jwt-vc"       // SD-JWT VC
	FormatSDJWT   Format = "sd-jwt"          // RFC 9901
	FormatW3C     Format = "w3c-vc"          // W3C data model as the payload
	FormatEBSI    Format = "ebsi"            // EBSI's guideline
	FormatDraft06 Format = "sd-jwt-draft-06" // draft 06 of RFC 9901
	FormatDraft02 Format = "sd-jwt-draft-02" // draft 02 of RFC 9901
	FormatVC2023  Format = "sd-jwt-vc-2023"  // SD-JWT VC of May 2023
	FormatJWT     Format = "jwt"             // a plain JWT: a bearer token that hides nothing
)

// Formats returns the formats of SD-JWTs, which can hide claims and bind to a holder.
// [FormatJWT] can do neither, and is not among them.
func Formats() []Format {
	return []Format{FormatVC, FormatSDJWT, FormatW3C, FormatEBSI, FormatDraft06, FormatDraft02, FormatVC2023}
}

// Members that hold a token inside a holder's JWT.
const (
	compactEnvelope = "_sd_jwt"
	jsonEnvelope    = "_js_sd_jwt"
	vpEnvelope      = "vp"
)

const (
	keyBindingTyp = "kb+jwt"
	statusListTyp = "statuslist+jwt"
)

// A jsonForm says where a JSON serialization keeps its disclosures.
type jsonForm int

const (
	noJSON jsonForm = iota
	inHeader
	atTop
)

// rules is all that sets one format apart from another.
type rules struct {
	format Format

	typ         string // written in the header; the issuer's choice if empty
	typChecked  bool   // typ must be there, unless typOptional
	typOptional bool
	typeClaim   string   // a required string
	sealed      []string // claims that a verifier refuses to take from a disclosure

	plain bool // no SD-JWT: a bare JWT with an aud

	dataModel bool     // a W3C credential
	body      []string // where that credential and _sd_alg are, if not at the top
	didBased  bool     // the issuer and the holder are DIDs, and times may be text

	openEnded    bool // issued without the final ~
	flatOnly     bool // no array or recursive disclosures
	hashRequired bool // _sd_alg has no default
	jsonForm     jsonForm

	noBindingJWT bool
	bindingHash  string   // the binding JWT's hash claim; with none, its typ is free too
	envelopes    []string // the envelopes that bind in place of a binding JWT
	jtiAsNonce   bool     // in an envelope
	holderKID    bool     // cnf.jwk is written with a kid
}

// alwaysVisible are the claims that no issuer may hide (RFC 9901, 9.7).
var alwaysVisible = []string{"iss", "aud", "nbf", "exp", "cnf", "status"}

// structural are the members of a W3C credential that stay visible.
var structural = []string{
	"@context", "type", "issuer", "validFrom", "validUntil", "issuanceDate", "expirationDate",
	"credentialStatus", "credentialSchema", "relatedResource",
}

var formats = []rules{
	{
		format: FormatVC, typ: "dc+sd-jwt", typChecked: true, typeClaim: "vct",
		sealed:   []string{"iss", "nbf", "exp", "cnf", "vct", "vct#integrity", "aka_vcts", "status"},
		jsonForm: inHeader, bindingHash: "sd_hash",
	},
	{format: FormatSDJWT, jsonForm: inHeader, bindingHash: "sd_hash"},
	{
		format: FormatW3C, typ: "vc+sd-jwt", dataModel: true,
		sealed:   []string{"iss", "nbf", "exp", "cnf", "status"},
		jsonForm: inHeader, bindingHash: "sd_hash",
	},
	{
		format: FormatEBSI, typ: "JWT", dataModel: true, body: []string{"vc"}, didBased: true,
		sealed:    []string{"iss", "sub", "jti", "iat", "nbf", "exp", "status"},
		openEnded: true, jsonForm: inHeader, noBindingJWT: true, envelopes: []string{vpEnvelope},
	},
	{format: FormatDraft06, jsonForm: atTop, bindingHash: "_sd_hash", envelopes: []string{compactEnvelope, jsonEnvelope}},
	{
		format: FormatDraft02, openEnded: true, flatOnly: true, hashRequired: true,
		envelopes: []string{compactEnvelope}, jtiAsNonce: true,
	},
	{
		format: FormatVC2023, typ: "vc+sd-jwt", typChecked: true, typOptional: true, typeClaim: "type",
		sealed:    []string{"iss", "iat", "nbf", "exp", "cnf", "type", "status"},
		openEnded: true, holderKID: true,
	},
	{format: FormatJWT, typ: "JWT", typChecked: true, typOptional: true, plain: true},
}

func (f Format) rules() (*rules, error) {
	if i := slices.IndexFunc(formats, func(r rules) bool { return r.format == f }); i >= 0 {
		return &formats[i], nil
	}
	var names []string
	for _, known := range formats {
		names = append(names, string(known.format))
	}
	return nil, badOption("Format", "%q is unknown; use one of %s", f, strings.Join(names, ", "))
}

// bodyOf returns the object that holds the credential, or nil.
func (r *rules) bodyOf(payload Claims) Claims {
	for _, name := range r.body {
		payload, _ = payload[name].(Claims)
	}
	return payload
}
