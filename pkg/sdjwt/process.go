package sdjwt

import (
	"slices"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
)

// Names that the format reserves.
const (
	digestsMember = "_sd"
	elementMember = "..."
	hashMember    = "_sd_alg"
)

func isReserved(name string) bool {
	return name == digestsMember || name == elementMember || name == hashMember
}

type disclosure struct {
	position int // among the token's disclosures
	isMember bool
	name     string
	value    any
}

// A trace mirrors a processed container, and says where its parts came from.
type trace struct {
	disclosure int // the position of the one that brought this value, or -1
	withheld   int // digests here without a disclosure
	members    map[string]*trace
	elements   []*trace
}

// child adds a part to a trace. A verifier keeps no trace, and passes nil.
func (t *trace) child(isMember bool, name string, disclosure int) *trace {
	if t == nil {
		return nil
	}
	c := &trace{disclosure: disclosure}
	switch {
	case !isMember:
		t.elements = append(t.elements, c)
	case t.members == nil:
		t.members = map[string]*trace{name: c}
	default:
		t.members[name] = c
	}
	return c
}

func (t *trace) withhold() {
	if t != nil {
		t.withheld++
	}
}

// A place is where a value stands in the payload.
type place struct {
	depth     int
	isBody    bool // the object that holds the credential
	sealed    bool // inside a claim that may not be disclosed in parts
	disclosed bool // inside a disclosure
	trace     *trace
}

// A processor applies disclosures to a payload, in place (RFC 9901, 7.1, steps 3 to 5).
type processor struct {
	rules *rules
	// byDigest holds each disclosure until it is used, and nil for every digest
	// that was met.
	byDigest map[string]*disclosure
	unused   int
}

func (t *Token) digester() (digester, error) {
	if !t.hasHash && !t.rules.hashRequired {
		return digesters[SHA256], nil
	}
	text, _ := t.hashName.(string)
	if digest := digesters[Hash(text)]; digest != nil {
		return digest, nil
	}
	return nil, BadAlgorithm.Errorf("_sd_alg must be %s", hashNames)
}

// process returns the claims that the token shows, and fills in root if given.
func (t *Token) process(root *trace) (Claims, error) {
	digest, err := t.digester()
	if err != nil {
		return nil, err
	}
	p := processor{rules: t.rules, byDigest: make(map[string]*disclosure, len(t.disclosures)+8), unused: len(t.disclosures)}
	decoded := make([]disclosure, len(t.disclosures))
	for i, text := range t.disclosures {
		if decoded[i], err = decodeDisclosure(text, i); err != nil {
			return nil, err
		}
		if p.byDigest[digest(text)] = &decoded[i]; len(p.byDigest) <= i {
			return nil, BadDisclosure.Errorf("disclosure %d is given twice", i+1)
		}
	}
	claims, err := t.takePayload()
	if err != nil {
		return nil, err
	}
	delete(t.rules.bodyOf(claims), hashMember)
	if err := p.object(claims, place{depth: 1, isBody: t.rules.body == nil, trace: root}); err != nil {
		return nil, err
	}
	if p.unused > 0 {
		return nil, BadDisclosure.Errorf("%d of the disclosures match no digest that the issuer signed", p.unused)
	}
	return claims, nil
}

func decodeDisclosure(text string, position int) (disclosure, error) {
	d := disclosure{position: position}
	value, err := jose.DecodeJSON(text)
	if err != nil {
		return d, unreadable(BadDisclosure, "a disclosure", err)
	}
	parts, _ := value.([]any)
	if len(parts) != 2 && len(parts) != 3 {
		return d, BadDisclosure.Errorf("disclosure %d is not an array of two or three elements", position+1)
	}
	_, hasSalt := parts[0].(string)
	name, hasName := parts[1].(string)
	d.isMember, d.value = len(parts) == 3, parts[len(parts)-1]
	if d.isMember {
		d.name = name
	}
	switch {
	case !hasSalt || d.isMember && !hasName:
		return d, BadDisclosure.Errorf("the salt or the name of disclosure %d is not a string", position+1)
	case d.name == digestsMember || d.name == elementMember:
		return d, BadDisclosure.Errorf("disclosure %d has the reserved name %s", position+1, d.name)
	}
	return d, nil
}

// take returns the disclosure of a digest, or nil if it is withheld.
func (p *processor) take(value any, forMember bool, at place) (*disclosure, error) {
	digest, ok := value.(string)
	if !ok {
		return nil, BadDisclosure.Errorf("a digest is not a string")
	}
	d, known := p.byDigest[digest]
	p.byDigest[digest] = nil
	switch {
	case known && d == nil:
		return nil, BadDisclosure.Errorf("a digest occurs more than once")
	case d == nil:
		at.trace.withhold()
		return nil, nil
	case d.isMember != forMember:
		return nil, BadDisclosure.Errorf("disclosure %d has the wrong number of elements for its place", d.position+1)
	case at.sealed || forMember && p.seals(at, d.name):
		return nil, BadDisclosure.Errorf("disclosure %d holds a claim that the format %s keeps visible", d.position+1, p.rules.format)
	}
	p.unused--
	return d, nil
}

func (p *processor) seals(at place, name string) bool {
	return at.depth == 1 && slices.Contains(p.rules.sealed, name) ||
		at.isBody && (name == hashMember || p.rules.dataModel && slices.Contains(sealedStructure, name))
}

// sealedStructure are the members of a W3C credential whose absence would widen
// its validity.
var sealedStructure = []string{"@context", "validFrom", "validUntil", "issuanceDate", "expirationDate", "credentialStatus"}

// enter processes a member or an element of the container at a place.
func (p *processor) enter(at place, d *disclosure) (any, error) {
	if d.name == hashMember {
		return nil, BadDisclosure.Errorf("_sd_alg stands where the format %s does not put it", p.rules.format)
	}
	inner := at.trace.child(d.isMember, d.name, d.position)
	object, isObject := d.value.(Claims)
	array, isArray := d.value.([]any)
	if !isObject && !isArray {
		return d.value, nil
	}
	if at.depth >= MaxDepth {
		return nil, LimitExceeded.Errorf("the claims nest past the limit of %d levels", MaxDepth)
	}
	below := place{
		depth:     at.depth + 1,
		isBody:    at.depth == 1 && p.rules.body != nil && d.name == p.rules.body[0],
		sealed:    at.sealed || d.isMember && p.seals(at, d.name),
		disclosed: at.disclosed || d.position >= 0,
		trace:     inner,
	}
	if isObject {
		return d.value, p.object(object, below)
	}
	return p.array(array, below)
}

func (p *processor) object(members Claims, at place) error {
	value, present := members[digestsMember]
	digests, ok := value.([]any)
	switch {
	case present && !ok:
		return BadDisclosure.Errorf("_sd is not an array")
	case present && at.disclosed && p.rules.flatOnly:
		return BadDisclosure.Errorf("the format %s has no recursive disclosures", p.rules.format)
	case present:
		delete(members, digestsMember)
	}
	for name, value := range members {
		if name == elementMember && !p.rules.flatOnly {
			return BadDisclosure.Errorf(`"..." stands elsewhere than alone in an array's element`)
		}
		value, err := p.enter(at, &disclosure{-1, true, name, value})
		if err != nil {
			return err
		}
		if _, isArray := value.([]any); isArray { // it may have shrunk
			members[name] = value
		}
	}
	for _, digest := range digests {
		d, err := p.take(digest, true, at)
		if err != nil {
			return err
		}
		if d == nil {
			continue
		}
		if _, taken := members[d.name]; taken {
			return BadDisclosure.Errorf("disclosure %d names a claim that is already there", d.position+1)
		}
		if members[d.name], err = p.enter(at, d); err != nil {
			return err
		}
	}
	return nil
}

func (p *processor) array(in []any, at place) (_ []any, err error) {
	out := in[:0]
	for _, element := range in {
		d := &disclosure{position: -1, value: element}
		if object, _ := element.(Claims); len(object) == 1 && !p.rules.flatOnly {
			if digest, hidden := object[elementMember]; hidden {
				if d, err = p.take(digest, false, at); err != nil {
					return nil, err
				}
			}
		}
		if d == nil {
			continue
		}
		value, err := p.enter(at, d)
		if err != nil {
			return nil, err
		}
		out = append(out, value)
	}
	return slices.Clip(out), nil
}
