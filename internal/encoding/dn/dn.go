// Package dn reads and writes the distinguished names of certificates as RFC 4514
// spells them. crypto/x509 reads no such text, and reorders what it writes.
package dn

import (
	"cmp"
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A Name has one spelling, so == compares whole names. Values keep their case.
type Name string

// shortNames are those of RFC 4514, and those that OpenSSL adds for signers.
var shortNames = map[string]string{
	"2.5.4.3": "CN", "2.5.4.4": "SN", "2.5.4.5": "serialNumber", "2.5.4.6": "C", "2.5.4.7": "L", "2.5.4.8": "ST",
	"2.5.4.9": "STREET", "2.5.4.10": "O", "2.5.4.11": "OU", "2.5.4.12": "title", "2.5.4.13": "description",
	"2.5.4.15": "businessCategory", "2.5.4.17": "postalCode", "2.5.4.42": "GN", "2.5.4.46": "dnQualifier",
	"2.5.4.65": "pseudonym", "2.5.4.97": "organizationIdentifier", "1.2.840.113549.1.9.1": "emailAddress",
	"0.9.2342.19200300.100.1.1": "UID", "0.9.2342.19200300.100.1.25": "DC",
}

// The suffix SET tells encoding/asn1 that this is a set.
type attributeSET []struct {
	Type  asn1.ObjectIdentifier
	Value asn1.RawValue
}

// FromDER returns the name in a certificate's RawSubject or RawIssuer. It returns
// the empty name, which [Parse] never does, for one that is empty or damaged.
func FromDER(der []byte) Name {
	var sets []attributeSET
	if rest, err := asn1.Unmarshal(der, &sets); err != nil || len(rest) > 0 {
		return ""
	}
	var parts []string
	for _, set := range slices.Backward(sets) {
		var attributes []string
		for _, a := range set {
			attributes = append(attributes, cmp.Or(shortNames[a.Type.String()], a.Type.String())+"="+spellDER(a.Value.FullBytes))
		}
		parts = append(parts, joinSet(attributes))
	}
	return Name(strings.Join(parts, ","))
}

func joinSet(attributes []string) string {
	slices.Sort(attributes)
	return strings.Join(attributes, "+")
}

func spellDER(der []byte) string {
	var text string
	if rest, err := asn1.Unmarshal(der, &text); err != nil || len(rest) > 0 {
		return "#" + hex.EncodeToString(der)
	}
	return spell(text)
}

func spell(value string) string {
	var out strings.Builder
	for i := 0; i < len(value); {
		r, size := utf8.DecodeRuneInString(value[i:])
		switch {
		case strings.ContainsRune(`"+,;<>\`, r) || i == 0 && (r == ' ' || r == '#') || i == len(value)-1 && r == ' ':
			out.WriteString(`\` + string(r))
		case r == utf8.RuneError || !unicode.IsPrint(r):
			for _, b := range []byte(value[i : i+size]) {
				fmt.Fprintf(&out, `\%02X`, b)
			}
		default:
			out.WriteRune(r)
		}
		i += size
	}
	return out.String()
}

var (
	// attribute matches a type, its value in hex or as text, and what ends it.
	attribute = regexp.MustCompile(`^ *([A-Za-z][A-Za-z0-9-]*|[0-9]+(?:\.[0-9]+)+) *= *` +
		`(?:#((?:[0-9A-Fa-f]{2})+)|((?:\\[0-9A-Fa-f]{2}|\\[ "#+,;<=>\\]|[^"+,;<>\\])*?)) *([,+]|$)`)
	escape = regexp.MustCompile(`\\[0-9A-Fa-f]{2}|\\.`)
)

// Parse reads a name that is not empty. It allows spaces around the separators.
func Parse(text string) (Name, error) {
	var parts, set []string
	for {
		match := attribute.FindStringSubmatch(text)
		if match == nil || strings.HasPrefix(match[3], "#") {
			return "", errors.New(`it is not a name like CN=Signer,O=Example\, Inc.,C=DE; sdjwt inspect shows that of a token's signer`)
		}
		kind, err := readType(match[1])
		if err != nil {
			return "", err
		}
		set = append(set, kind+"="+readValue(match[2], match[3]))
		if match[4] != "+" {
			parts, set = append(parts, joinSet(set)), nil
		}
		if match[4] == "" {
			return Name(strings.Join(parts, ",")), nil
		}
		text = text[len(match[0]):]
	}
}

func readType(text string) (string, error) {
	for oid, short := range shortNames {
		if text == oid || strings.EqualFold(text, short) {
			return short, nil
		}
	}
	if !strings.Contains(text, ".") {
		return "", fmt.Errorf("the attribute type %s is unknown; give its OID, such as 2.5.4.97", text)
	}
	return text, nil
}

// readValue takes what [attribute] matched, so all its hex is sound.
func readValue(inHex, text string) string {
	if inHex != "" {
		der, _ := hex.DecodeString(inHex)
		return spellDER(der)
	}
	return spell(escape.ReplaceAllStringFunc(text, func(escaped string) string {
		if b, err := hex.DecodeString(escaped[1:]); err == nil {
			return string(b)
		}
		return escaped[1:]
	}))
}
