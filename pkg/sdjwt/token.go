package sdjwt

import (
	"crypto/x509"
	"encoding/base64"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
)

// A Token is a credential or a presentation that is parsed but not verified. It
// lets a verifier look up the issuer's keys before it calls [Token.Verify].
type Token struct {
	rules         *rules
	serialization Serialization
	jwt           *jose.JWT
	disclosures   []string
	bindingJWT    string
	beforeBinding string // the compact text that bindingJWT holds the hash of
	envelope      *jose.JWT

	// Disclosures are applied to jwt.Payload in place, which uses it up. What is needed
	// of it afterwards is read beforehand.
	usedUp     atomic.Bool
	plainFault *Error
	issuer     string
	hashName   any
	hasHash    bool

	// A token from a [ParseCache] has one of these. processed is shared, and only copied.
	processed Claims
	remember  func(Claims)
}

// Parse reads a token in any serialization or envelope that format has.
func Parse(token string, format Format) (*Token, error) {
	r, err := format.rules()
	if err != nil {
		return nil, err
	}
	if len(token) > MaxTokenSize {
		return nil, LimitExceeded.Errorf("the token is past the limit of 1 MiB")
	}
	t := &Token{rules: r}
	if strings.HasPrefix(strings.TrimLeft(token, " \t\r\n"), "{") {
		err = t.readJSONText(token)
	} else {
		err = t.readCompact(token)
	}
	if err != nil {
		return nil, err
	}
	return t, nil
}

var errTooManyDisclosures = LimitExceeded.Errorf("the token is past the limit of %d disclosures", MaxDisclosures)

func (t *Token) readCompact(text string) (err error) {
	t.serialization = Compact
	if t.rules.plain {
		return t.readPlain(text)
	}
	jwt, rest, hasTilde := strings.Cut(text, "~")
	if strings.Count(rest, "~") > MaxDisclosures {
		return errTooManyDisclosures
	}
	if err := t.readJWT(jwt); err != nil {
		return err
	}
	if !hasTilde && t.envelope == nil {
		for _, member := range t.rules.envelopes {
			if _, ok := t.jwt.Payload[member]; ok {
				return t.openEnvelope(member)
			}
		}
	}

	parts := strings.Split(rest, "~")
	last := parts[len(parts)-1]
	t.disclosures = parts[:len(parts)-1]
	switch {
	case hasTilde && last == "":
	case strings.Contains(last, "."):
		t.bindingJWT, t.beforeBinding = last, text[:len(text)-len(last)]
	case !t.rules.openEnded:
		return Malformed.Errorf("in the format %s a token ends with ~ or a key binding JWT", t.rules.format)
	case t.envelope != nil:
		return Malformed.Errorf("a token inside an envelope ends with ~")
	case last != "":
		t.disclosures = parts
	}
	return t.checkParts()
}

func (t *Token) readJWT(text string) (err error) {
	if t.jwt, err = jose.ParseJWT(text); err != nil {
		return unreadable(Malformed, "the JWT", err)
	}
	t.issuer = t.rules.issuerOf(t.jwt.Payload)
	t.hashName, t.hasHash = t.rules.bodyOf(t.jwt.Payload)[hashMember]
	return nil
}

// takePayload returns a payload that the caller may change.
func (t *Token) takePayload() (Claims, error) {
	if !t.usedUp.Swap(true) {
		return t.jwt.Payload, nil
	}
	again, err := jose.ParseJWT(t.jwt.Text)
	if err != nil {
		return nil, unreadable(Malformed, "the JWT", err)
	}
	return again.Payload, nil
}

func (t *Token) checkParts() error {
	switch {
	case len(t.disclosures) > MaxDisclosures:
		return errTooManyDisclosures
	case t.isChain():
		return Malformed.Errorf("a disclosure is empty and a JWT follows it, as when delegation drafts chain two tokens by ~~; chains are not supported, so give one token")
	case slices.Contains(t.disclosures, ""):
		return Malformed.Errorf("a disclosure is empty")
	case t.bindingJWT != "" && t.rules.noBindingJWT:
		return Malformed.Errorf("the format %s has no key binding JWT; it binds with a presentation JWT", t.rules.format)
	case t.bindingJWT != "" && t.envelope != nil:
		return Malformed.Errorf("a token inside an envelope has no key binding JWT of its own")
	}
	return nil
}

func (t *Token) isChain() bool {
	gap := slices.Index(t.disclosures, "")
	if gap < 0 {
		return false
	}
	return gap == len(t.disclosures)-1 && t.bindingJWT != "" || gap < len(t.disclosures)-1 && strings.Contains(t.disclosures[gap+1], ".")
}

// openEnvelope moves the JWT just read aside, and reads the token inside it.
func (t *Token) openEnvelope(member string) error {
	t.envelope = t.jwt
	content := t.envelope.Payload[member]
	if member == vpEnvelope {
		vp, _ := content.(Claims)
		content = vp["verifiableCredential"]
		if list, ok := content.([]any); ok && len(list) == 1 {
			content = list[0]
		}
	}
	if text, ok := content.(string); ok && member != jsonEnvelope {
		return t.readCompact(text)
	}
	object, ok := content.(Claims)
	if !ok || member == compactEnvelope {
		return Malformed.Errorf("the envelope's %s does not hold exactly one token", member)
	}
	switch {
	case member != jsonEnvelope:
		return t.readJSON(object, object)
	case hasHolderParts(object):
		return Malformed.Errorf("in an envelope, disclosures stands beside %s", member)
	}
	return t.readJSON(object, t.envelope.Payload)
}

// compact joins a JWT and disclosures, with the final ~.
func compact(jwt string, disclosures []string) string {
	if len(disclosures) == 0 {
		return jwt + "~"
	}
	return jwt + "~" + strings.Join(disclosures, "~") + "~"
}

// Issuer returns who the token says issued it, or "". It is unverified.
func (t *Token) Issuer() string { return t.issuer }

// KeyID returns the kid header, or "". It is unverified.
func (t *Token) KeyID() string { return t.jwt.KeyID() }

// ExpiresAt returns when the token says that it expires, or zero. It is unverified.
func (t *Token) ExpiresAt() time.Time {
	payload, err := t.takePayload()
	if err != nil {
		return time.Time{}
	}
	period, _ := t.rules.validityOf(payload) // Verify says what is wrong with it
	return period.until
}

const maxCertificates = 10

// Certificates returns the x5c header, leaf first, or nil. It is unverified:
// trust the leaf's key only once the chain leads to a root of your own.
func (t *Token) Certificates() ([]*x509.Certificate, error) {
	entries, _ := t.jwt.Header["x5c"].([]any)
	if len(entries) > maxCertificates {
		return nil, LimitExceeded.Errorf("x5c is past the limit of %d certificates", maxCertificates)
	}
	var chain []*x509.Certificate
	for i, entry := range entries {
		text, _ := entry.(string)
		der, err := base64.StdEncoding.DecodeString(text)
		if err != nil {
			return nil, Malformed.Errorf("x5c[%d] is not base64", i)
		}
		certificate, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, Malformed.Errorf("x5c[%d] is not a certificate that can be used: %.100q", i, err)
		}
		if jose.TooLarge(certificate.PublicKey) {
			return nil, LimitExceeded.Errorf("the key of x5c[%d] is past the limit of %d bits", i, jose.MaxRSABits)
		}
		chain = append(chain, certificate)
	}
	return chain, nil
}
