package userfile

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var (
	// foldedLine is how RFC 8792 and shells continue a line.
	foldedLine     = regexp.MustCompile(`\\[ \t]*\n`)
	wholeSecret    = regexp.MustCompile(`(?m)^kind: *Secret\b|"kind": *"Secret"`)
	strayCharacter = regexp.MustCompile(`[^-_.~A-Za-z0-9]`)
	plainBase64    = regexp.MustCompile(`^eyJ[-\w.~]*[=+/][-\w.~=+/]*$`)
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
	if fault := faultOf(token, text); fault != "" {
		return "", &Damaged{token, sdjwt.Malformed.Errorf("%s", fault)}
	}
	return token, nil
}

// Damaged refuses a text of which a part may still be decoded.
type Damaged struct {
	Text    string
	refusal error
}

func (d *Damaged) Error() string { return d.refusal.Error() }
func (d *Damaged) Unwrap() error { return d.refusal }

// faultOf returns "" for a token that is sound, as taken out of text.
func faultOf(token, text string) string {
	switch {
	case strings.HasPrefix(token, "{"):
		if !json.Valid([]byte(token)) {
			_, err := jsonvalue.Parse([]byte(text))
			return fmt.Sprintf("the input starts as JSON, but is not one whole JSON object: %v", err)
		}
	case strings.ContainsRune(token, '…') || strings.Contains(token, "..."):
		return "the token was shortened with dots; copy all of it"
	case plainBase64.MatchString(token):
		return "the token has =, + or / in it; its parts must be base64url without padding"
	case strayCharacter.MatchString(token) || !strings.Contains(token, "."):
		return "the input is not a token, or has other text beside it; give the token alone"
	case token != text && holdsSeveral(token) && !strings.Contains(text, "~~"): // the library names a chain
		return "the input holds more than one token; give one"
	}
	return ""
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
