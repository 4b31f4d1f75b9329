// Package salvage decodes what it can of a token that breaks the rules, so that a
// person can look at it. Nothing that decides a verdict may use it.
package salvage

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A Token is what could be decoded.
type Token struct {
	sdjwt.Outline
	// Loose are the disclosures that have no place in the payload.
	Loose []Disclosure
}

// A Disclosure has a nil Value if it cannot be decoded.
type Disclosure struct {
	Number int // from 1
	Value  any
}

// parts are a token's pieces, still encoded.
type parts struct {
	header, payload, binding string
	disclosures              []string
}

// Read returns nil if neither the header nor the payload can be decoded.
func Read(text string) *Token {
	if len(text) > sdjwt.MaxTokenSize {
		return nil
	}
	t := &Token{}
	var p parts
	if strings.HasPrefix(text, "{") {
		p, t.Serialization = splitJSON(text)
	} else {
		p, t.Serialization = splitCompact(text), sdjwt.Compact
	}
	t.Header, _ = decode(p.header).(sdjwt.Claims)
	payload, _ := decode(p.payload).(sdjwt.Claims)
	if t.Header == nil && payload == nil {
		return nil
	}
	if p.binding != "" {
		t.Binding, _ = decode(splitCompact(p.binding).payload).(sdjwt.Claims)
	}
	t.Payload, t.Loose = apply(payload, p.disclosures)
	return t
}

func splitCompact(text string) (p parts) {
	pieces := strings.Split(text, "~")
	p.header, p.payload, _ = strings.Cut(pieces[0], ".")
	p.payload, _, _ = strings.Cut(p.payload, ".")
	for _, piece := range pieces[1:] {
		if strings.Count(piece, ".") == 2 {
			p.binding = piece
		} else if piece != "" {
			p.disclosures = append(p.disclosures, piece)
		}
	}
	return p
}

// A jws has the members of every JSON serialization, wherever a format puts them.
type jws struct {
	Protected   string   `json:"protected"`
	Payload     string   `json:"payload"`
	Disclosures []string `json:"disclosures"`
	Binding     string   `json:"kb_jwt"`
	Header      *jws     `json:"header"`
	Signatures  []jws    `json:"signatures"`
}

func splitJSON(text string) (parts, sdjwt.Serialization) {
	var top jws
	_ = json.Unmarshal([]byte(text), &top) // a member of the wrong type stays empty
	signature, serialization := top, sdjwt.Flattened
	if len(top.Signatures) > 0 {
		signature, serialization = top.Signatures[0], sdjwt.General
	}
	header := cmp.Or(signature.Header, &jws{})
	return parts{signature.Protected, top.Payload, cmp.Or(header.Binding, top.Binding), append(header.Disclosures, top.Disclosures...)}, serialization
}

var toURLAlphabet = strings.NewReplacer("+", "-", "/", "_", "=", "")

// decode takes base64 of either alphabet, padded or not. It returns nil on failure.
func decode(text string) (value any) {
	data, _ := base64.RawURLEncoding.DecodeString(toURLAlphabet.Replace(text)) // what came before a fault may be enough
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	if decoder.Decode(&value) != nil {
		return nil
	}
	return value
}
