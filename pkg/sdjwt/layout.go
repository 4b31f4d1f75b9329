package sdjwt

import (
	"crypto/rand"
	"encoding/json"
	"slices"
	"strconv"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

// A layout puts claims and options where a format wants them. It keeps its
// first error.
type layout struct {
	rules   *rules
	options IssueOptions
	payload Claims
	err     error
}

// layOut returns the payload before anything is hidden. It shares nothing with
// claims.
func (r *rules) layOut(claims Claims, o IssueOptions) (Claims, error) {
	text, err := jsonvalue.Marshal(claims)
	if err != nil {
		return nil, badOption("Claims", "%w", err)
	}
	if len(text) > MaxTokenSize {
		return nil, badOption("Claims", "they are %w of 1 MiB", errLimit)
	}
	l := layout{rules: r, options: o}
	if l.payload, err = jsonvalue.ParseObject(text); err != nil {
		return nil, badOption("Claims", "%w", err)
	}
	if r.dataModel {
		l.shapeCredential()
	}
	l.writeRegistered()
	l.writeHolder()
	if r.dataModel {
		l.writeDataModel()
	}
	for _, name := range r.envelopes {
		if _, ok := l.payload[name]; ok {
			l.fail("Claims", "in the format %s, the name %s marks an envelope; rename that claim", r.format, name)
		}
	}
	if l.err != nil {
		return nil, l.err
	}
	if _, err := r.typesOf(l.payload); err != nil {
		return nil, badOption("Type", "the format %s needs one, such as https://example.com/workload", r.format)
	}
	if _, err := r.validityOf(l.payload); err != nil {
		return nil, badOption("Claims", "%w", err)
	}
	_, err = confirmationKey(l.payload) // also where the format binds by sub: it may hold a private key
	if err == nil {
		_, err = r.holderOf(l.payload)
	}
	if err != nil {
		return nil, badOption("Holder", "%w", err)
	}
	return l.payload, nil
}

func (l *layout) fail(option, format string, args ...any) {
	if l.err == nil {
		l.err = badOption(option, format, args...)
	}
}

// set writes a member unless value is empty.
func (l *layout) set(object Claims, name string, value any) {
	if value == nil || value == "" {
		return
	}
	if _, taken := object[name]; taken {
		l.fail("Claims", "%s is written for you; leave it out", name)
	}
	object[name] = value
}

func seconds(t time.Time) any {
	if t.IsZero() {
		return nil
	}
	return json.Number(strconv.FormatInt(t.Unix(), 10))
}

func date(t time.Time) any {
	if t.IsZero() {
		return nil
	}
	return dateOf(t)
}

func (l *layout) writeRegistered() {
	o := l.options
	l.set(l.payload, "iss", o.Issuer)
	l.set(l.payload, "sub", o.Subject)
	l.set(l.payload, "iat", seconds(o.IssuedAt))
	l.set(l.payload, "exp", seconds(o.ExpiresAt))
	if l.rules.format != FormatW3C { // which discourages nbf
		l.set(l.payload, "nbf", seconds(o.IssuedAt))
	}
	if l.rules.typeClaim != "" {
		l.set(l.payload, l.rules.typeClaim, o.Type)
	}
	if o.Status != nil {
		l.set(l.payload, "status", Claims{"status_list": Claims{"uri": o.Status.URI, "idx": json.Number(strconv.Itoa(o.Status.Index))}})
	}
}

func (l *layout) writeHolder() {
	o := l.options
	if o.Holder == nil && o.HolderDID == "" {
		return
	}
	if l.rules.didBased && l.payload["sub"] != nil {
		l.fail("Subject", "in the format %s, sub is the holder's DID; give a subject or a holder, not both", l.rules.format)
	}
	var members Claims
	var err error
	id := did.Base(o.HolderDID)
	switch {
	case o.Holder == nil:
		_, err = did.PublicKey(id)
	case l.rules.didBased:
		id, err = did.FromKey(o.Holder.Key)
	default:
		if members, err = jose.PublicJWK(o.Holder.Key); err == nil && l.rules.holderKID {
			members["kid"], err = o.Holder.Thumbprint()
		}
	}
	switch {
	case err != nil:
		l.fail("Holder", "%w", err)
	case l.rules.didBased:
		l.set(l.payload, "sub", id)
	case members != nil:
		l.set(l.payload, "cnf", Claims{"jwk": members})
	default:
		l.set(l.payload, "cnf", Claims{"kid": did.KeyID(id)})
	}
}

// jwtClaims stay at the top of the payload when claims move into a credential.
var jwtClaims = append([]string{"sub", "iat", "jti"}, alwaysVisible...)

// shapeCredential sorts the claims into JWT, credential and subject.
func (l *layout) shapeCredential() {
	claims, subject := l.payload, Claims{}
	_, shaped := claims[subjectMember]
	l.payload = Claims{}
	body := l.payload
	for _, name := range l.rules.body {
		body = Claims{}
		l.payload[name] = body
	}
	if !shaped {
		body[subjectMember] = subject
	}
	for name, value := range claims {
		switch {
		case slices.Contains(jwtClaims, name):
			l.payload[name] = value
		case shaped || slices.Contains(structural, name):
			body[name] = value
		default:
			subject[name] = value
		}
	}
}

func (l *layout) writeDataModel() {
	o, body := l.options, l.rules.bodyOf(l.payload)
	if _, ok := body["@context"]; !ok {
		body["@context"] = []any{contextV2}
	}
	from, until := "validFrom", "validUntil"
	switch modelOf(body) {
	case contextV1:
		from, until = "issuanceDate", "expirationDate"
	case "":
		l.fail("Claims", "@context must start with %s or %s", contextV2, contextV1)
	}
	for _, name := range []string{"vc", "vp"} {
		if _, ok := body[name]; ok {
			l.fail("Claims", "a W3C credential has no member %s; leave it out", name)
		}
	}
	subjects := listOf(body[subjectMember])
	if len(subjects) == 0 || slices.ContainsFunc(subjects, func(s any) bool { _, ok := s.(Claims); return !ok }) {
		l.fail("Claims", "%s must be an object, or an array of one or more", subjectMember)
	}
	types := []any{baseType}
	if o.Type != "" && o.Type != baseType {
		types = append(types, o.Type)
	}
	l.set(body, "type", types)
	l.set(body, "issuer", o.Issuer)
	l.set(body, from, date(o.IssuedAt))
	l.set(body, until, date(o.ExpiresAt))
	if l.rules.didBased {
		l.writeTwins(body)
	}
}

// writeTwins makes sub and jti agree with the ids in the credential.
func (l *layout) writeTwins(body Claims) {
	subject, ok := body[subjectMember].(Claims)
	if !ok {
		l.fail("Claims", "%s must be one object", subjectMember)
		return
	}
	if _, named := subject["id"]; named && l.payload["sub"] != nil {
		l.fail("Claims", "the subject's id is written for you, as the twin of sub; leave it out")
	}
	l.set(subject, "id", l.payload["sub"])
	if _, ok := body["id"]; !ok {
		body["id"] = "urn:sdjwt:" + rand.Text()
	}
	if _, ok := body["id"].(string); !ok {
		l.fail("Claims", "id must be a string")
	}
	l.set(l.payload, "jti", body["id"])
}
