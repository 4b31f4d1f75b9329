package jose

import (
	"crypto"
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

// A JWT is a compact JWS over a JSON object. Nothing in it is verified.
type JWT struct {
	Text    string
	Header  map[string]any
	Payload map[string]any

	signed    string
	signature []byte
}

// ParseJWT reads a compact JWS. It refuses any critical extension.
func ParseJWT(text string) (*JWT, error) {
	header, rest, _ := strings.Cut(text, ".")
	payload, signature, ok := strings.Cut(rest, ".")
	if !ok {
		return nil, errors.New("it does not have three parts joined by dots")
	}
	t := &JWT{Text: text, signed: text[:len(header)+1+len(payload)]}
	var err error
	if t.Header, err = decodeObject(header); err != nil {
		return nil, fmt.Errorf("header: %w", err)
	}
	if t.Payload, err = decodeObject(payload); err != nil {
		return nil, fmt.Errorf("payload: %w", err)
	}
	if t.signature, err = Decode(signature); err != nil {
		return nil, fmt.Errorf("signature: %w", err)
	}
	if _, ok := t.Header["crit"]; ok {
		return nil, errors.New("header: crit names an extension, and none is supported")
	}
	return t, nil
}

// Algorithm returns the alg header.
func (t *JWT) Algorithm() string { return t.headerString("alg") }

// KeyID returns the kid header, or "" if it is absent or not a string.
func (t *JWT) KeyID() string { return t.headerString("kid") }

// HasTyp reports whether the typ header names this media type.
func (t *JWT) HasTyp(typ string) bool { return SameTyp(t.headerString("typ"), typ) }

// DescribeTyp says what the typ header is, for a refusal. It is short and quoted, since
// anyone may have written it.
func (t *JWT) DescribeTyp() string {
	switch typ := t.Header["typ"].(type) {
	case nil:
		return "it has no typ"
	case string:
		return fmt.Sprintf("its typ is %.64q", typ)
	}
	return "its typ is not a string"
}

// SameTyp compares typ values as RFC 7515 asks: without case, and with the
// prefix "application/" optional.
func SameTyp(a, b string) bool {
	short := func(typ string) string { return strings.TrimPrefix(strings.ToLower(typ), "application/") }
	return short(a) == short(b)
}

func (t *JWT) headerString(name string) string {
	value, _ := t.Header[name].(string)
	return value
}

// Verify checks the signature with key.
func (t *JWT) Verify(key crypto.PublicKey) error {
	room := scratches.Get().(*scratch)
	defer scratches.Put(room)
	return Verify(t.Algorithm(), key, append(room[:0], t.signed...), t.signature)
}

// SignJWT returns a compact JWS. It adds alg to the header.
func SignJWT(alg string, key crypto.Signer, header, payload map[string]any) (string, error) {
	fullHeader := map[string]any{}
	maps.Copy(fullHeader, header)
	fullHeader["alg"] = alg
	headerJSON, err := jsonvalue.Marshal(fullHeader)
	if err != nil {
		return "", err
	}
	payloadJSON, err := jsonvalue.Marshal(payload)
	if err != nil {
		return "", err
	}
	signed := Encode(headerJSON) + "." + Encode(payloadJSON)
	signature, err := Sign(alg, key, []byte(signed))
	if err != nil {
		return "", err
	}
	return signed + "." + Encode(signature), nil
}
