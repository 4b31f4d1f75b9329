package userfile

import (
	"encoding/json"
	"regexp"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var (
	// foldedLine is how RFC 8792 and shells continue a line.
	foldedLine     = regexp.MustCompile(`\\[ \t]*\n`)
	wholeSecret    = regexp.MustCompile(`(?m)^kind: *Secret\b|"kind": *"Secret"`)
	strayCharacter = regexp.MustCompile(`[^-_.~A-Za-z0-9]`)
)

// Token returns the one token in data: compact, encrypted or a JSON serialization.
// It refuses with [sdjwt.Malformed].
func Token(data []byte) (string, error) {
	text, err := unwrap(data)
	switch {
	case err != nil:
		return "", sdjwt.Malformed.Errorf("%v", err)
	case text == "":
		return "", sdjwt.Malformed.Errorf("the input is empty")
	case wholeSecret.MatchString(text):
		return "", sdjwt.Malformed.Errorf("this is a whole Secret; pick its token with kubectl's -o jsonpath='{.data.credential}'")
	case strings.HasPrefix(text, "{") && json.Valid([]byte(text)):
		return text, nil
	}
	token := withoutBlanks(foldedLine.ReplaceAllString(text, ""))
	switch {
	case strings.HasPrefix(token, "{"):
		if !json.Valid([]byte(token)) {
			return "", sdjwt.Malformed.Errorf("the input starts as JSON, but is not one whole JSON object")
		}
	case strings.ContainsRune(token, '…') || strings.Contains(token, "..."):
		return "", sdjwt.Malformed.Errorf("the token was shortened with dots; copy all of it")
	case strayCharacter.MatchString(token) || !strings.Contains(token, "."):
		return "", sdjwt.Malformed.Errorf("the input is not a token, or has other text beside it; give the token alone")
	case token != text && holdsSeveral(token):
		return "", sdjwt.Malformed.Errorf("the input holds more than one token; give one")
	}
	return token, nil
}

// holdsSeveral looks for more JWTs than the issuer's and a key binding.
func holdsSeveral(token string) bool {
	_, rest, _ := strings.Cut(token, "~")
	disclosures := rest[:strings.LastIndexByte(rest, '~')+1]
	return strings.Count(token, ".") > 4 || strings.Contains(disclosures, ".") || sdjwt.IsEncrypted(token) && startsSigned(token)
}

// startsSigned tells two JWTs from one JWE, which has as many dots.
func startsSigned(token string) bool {
	encoded, _, _ := strings.Cut(token, ".")
	value, _ := jose.DecodeJSON(encoded) // what is no header is refused later
	header, _ := value.(map[string]any)
	return header != nil && header["enc"] == nil
}
