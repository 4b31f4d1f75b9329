// Package requestpath reads the path of an HTTP request for a decision about access.
//
// Servers differ in how they decode and tidy a path, and whoever decides cannot know
// which one comes after it. So nothing is tidied here: a path that two servers might
// read differently is refused.
package requestpath

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// ErrAmbiguous reports a path that a server might read as another.
var ErrAmbiguous = errors.New("the path is ambiguous")

// escape matches what a server that decodes twice would take for an escape.
var escape = regexp.MustCompile(`%([0-9A-Fa-f]{2}|[uU][0-9A-Fa-f]{4})`)

// needless matches the escape of a letter, a digit, a dash, a dot or an underscore. Routers
// that match the path as it was sent would take another route for it. Some clients do escape ~.
var needless = regexp.MustCompile(`(?i)%(2[de]|3[0-9]|[46][1-9a-f]|[57][0-9a]|5f)`)

// Parse returns the decoded path of a request's target, which is given as it was
// sent. A query is dropped. The error wraps [ErrAmbiguous], and repeats nothing of
// the target.
func Parse(target string) (string, error) {
	raw, _, _ := strings.Cut(target, "?")
	path, err := url.PathUnescape(raw)
	var fault string
	switch {
	case !strings.HasPrefix(raw, "/"):
		fault = "no slash at its start"
	case err != nil:
		fault = "a % that starts no escape"
	case strings.Count(path, "/") != strings.Count(raw, "/"):
		fault = "an encoded slash"
	default:
		fault = faultIn(path)
	}
	if fault == "" && path != raw && needless.MatchString(raw) {
		fault = "an escape of a character that needs none"
	}
	if fault != "" {
		return "", fmt.Errorf("%w: it has %s", ErrAmbiguous, fault)
	}
	return path, nil
}

// faultIn names what is ambiguous in a decoded path, or is "".
func faultIn(path string) string {
	switch {
	case !utf8.ValidString(path):
		return "bytes that are not UTF-8"
	case strings.ContainsFunc(path, unicode.IsControl):
		return "a control character"
	case strings.ContainsAny(path, `\;?#`):
		return `one of \ ; ? and #`
	case strings.Contains(path, "%") && escape.MatchString(path):
		return "an escape that is encoded twice"
	case strings.ContainsFunc(path, foldsToSyntax):
		return "a character that Unicode normalization turns into a dot or a separator"
	case strings.Contains(path, "//"):
		return "an empty segment"
	}
	for segment := range strings.SplitSeq(path, "/") {
		switch {
		case segment != "" && strings.Trim(segment, ". ") == "":
			return "a segment of only dots or spaces"
		case strings.TrimSpace(segment) != segment:
			return "a segment that starts or ends with a space"
		}
	}
	return ""
}

// foldsToSyntax knows the likes of the fullwidth solidus.
func foldsToSyntax(r rune) bool {
	return r > unicode.MaxASCII && strings.ContainsAny(norm.NFKC.String(string(r)), `./\;?#%`)
}
