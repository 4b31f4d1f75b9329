package sdjwt

import (
	"cmp"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
)

// IssueOptions say what to sign beside the claims, and what to hide. A field
// that is set is written where the format puts it, and the claims must leave
// that place free.
type IssueOptions struct {
	Key *PrivateKey
	// Typ is the typ header, for the formats that do not fix one.
	Typ string

	Issuer    string
	Type      string // vct, or the format's own type claim
	Subject   string
	IssuedAt  time.Time // also the start of validity
	ExpiresAt time.Time
	Status    *StatusReference

	// Holder binds the credential to a key, and HolderDID to a did:key or a
	// did:jwk. Set one at most.
	Holder    *PublicKey
	HolderDID string

	// Disclosable are the paths of the claims that get a disclosure of their
	// own, less those in Plain. A name that matches nothing is an error.
	Disclosable []string
	Plain       []string

	// Decoys adds this many digests to each object and array that hides
	// something. PadTo fills each of them up to this many. Set one at most.
	Decoys int
	PadTo  int

	Hash          Hash          // as strong as the signature if empty
	Serialization Serialization // Compact if empty
}

// Issue signs claims as an SD-JWT with all its disclosures, or as a bare JWT in
// [FormatJWT]. A fault in the claims or the options gives an [*OptionError].
//
// In the formats w3c-vc and ebsi, claims that have a credentialSubject are the
// credential's members. Other claims become its credentialSubject.
func Issue(claims Claims, format Format, o IssueOptions) (string, error) {
	if o.Key == nil || o.Key.Signer == nil {
		return "", badOption("Key", "give the issuer's private key")
	}
	p, err := newPlan(claims, format, o)
	if err != nil {
		return "", err
	}
	hash := cmp.Or(o.Hash, hashFor(o.Key.Algorithm))
	c := concealer{plan: p, digest: digesters[hash]}
	concealed, err := c.conceal(p.root)
	if err != nil {
		return "", err
	}
	payload := concealed.(Claims)
	if !p.rules.plain {
		p.rules.bodyOf(payload)[hashMember] = string(hash)
	}

	serialization := cmp.Or(o.Serialization, Compact)
	jwt, err := o.Key.sign(p.rules.header(payload, o), payload)
	if err != nil {
		return "", &OptionError{Option: "Key", Message: err.Error(), cause: err}
	}
	token, err := p.rules.serialize(serialization, jwt, c.disclosures, "")
	if err != nil {
		return "", err
	}
	if p.rules.openEnded && serialization == Compact {
		token = strings.TrimSuffix(token, "~")
	}
	if len(token) > MaxTokenSize {
		return "", badOption("Claims", "the token would be %w of 1 MiB; use fewer claims or decoys", errLimit)
	}
	return token, nil
}

// HiddenPaths returns the path of each claim that [Issue] would hide. It checks
// the claims and the options as Issue does, but needs no key and signs nothing.
func HiddenPaths(claims Claims, format Format, o IssueOptions) ([]string, error) {
	p, err := newPlan(claims, format, o)
	if err != nil {
		return nil, err
	}
	return p.hiddenPaths()
}

func (r *rules) checkOptions(o IssueOptions) error {
	s := cmp.Or(o.Serialization, Compact)
	switch {
	case o.Typ != "" && r.typ != "":
		return badOption("Typ", "the format %s always has the typ %s; leave it out", r.format, r.typ)
	case jose.SameTyp(o.Typ, statusListTyp) || jose.SameTyp(o.Typ, keyBindingTyp):
		return badOption("Typ", "%s marks another kind of JWT; choose one like example+sd-jwt", o.Typ)
	case o.Hash != "" && digesters[o.Hash] == nil:
		return badOption("Hash", "%q is unknown; use %s", o.Hash, hashNames)
	case s != Compact && s != Flattened && s != General:
		return badOption("Serialization", "%q is unknown; use Compact, Flattened or General", s)
	case s != Compact && r.jsonForm == noJSON:
		return badOption("Serialization", "the format %s has no JSON serialization; use Compact", r.format)
	case o.Decoys < 0 || o.PadTo < 0 || o.Decoys > 0 && o.PadTo > 0:
		return badOption("Decoys", "give a positive count or a size to pad to, not both")
	case o.Holder != nil && o.HolderDID != "":
		return badOption("Holder", "give a key or a DID, not both")
	case o.Status != nil && (o.Status.URI == "" || o.Status.Index < 0):
		return badOption("Status", "it needs a URI and an index of 0 or more")
	case r.dataModel && o.Issuer == "":
		return badOption("Issuer", "the format %s needs an issuer", r.format)
	case r.didBased && !strings.HasPrefix(o.Issuer, "did:"):
		return badOption("Issuer", "the format %s needs a DID as its issuer", r.format)
	case o.Type != "" && r.typeClaim == "" && !r.dataModel:
		return badOption("Type", "the format %s has no type claim; leave it out", r.format)
	case r.plain:
		return r.checkPlainOptions(o)
	}
	return nil
}

func (r *rules) header(payload Claims, o IssueOptions) Claims {
	header := Claims{}
	if typ := cmp.Or(r.typ, o.Typ); typ != "" {
		header["typ"] = typ
	}
	switch {
	case r.didBased && !strings.HasPrefix(o.Key.ID, o.Issuer+"#"):
		header["kid"] = o.Issuer + "#" + o.Key.ID
	case o.Key.ID != "":
		header["kid"] = o.Key.ID
	}
	if len(o.Key.Certificates) > 0 {
		header["x5c"] = o.Key.x5c()
	}
	if cmp.Or(markedFormat(header, payload), FormatSDJWT) != r.format {
		header[formatHeader] = string(r.format)
	}
	return header
}
