package userfile_test

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	compactToken = "eyJhbGciOiJFUzI1NiJ9.eyJfc2QiOltdfQ.c2lnbmF0dXJl-_~WyJzIiwiYSIsMV0~eyJ0eXAiOiJrYitqd3QifQ.e30.c2ln"
	jsonToken    = `{"payload":"eyJfc2QiOltdfQ","protected":"eyJhbGciOiJFUzI1NiJ9","signature":"c2lnbmF0dXJl"}`
)

func encoded(e encoding.Encoding) func(string) string {
	return func(text string) string {
		result, _ := e.NewEncoder().String(text + "\r\n")
		return result
	}
}

func inBase64(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

func inQuotes(text string) string {
	quoted, _ := json.Marshal(text)
	return string(quoted)
}

var twentyCharacters = regexp.MustCompile(`.{20}`)

func wrapped(text, lineEnd string) string {
	return twentyCharacters.ReplaceAllString(text, "${0}"+lineEnd)
}

// savings are the ways in which a token or a key comes to be in a file.
var savings = map[string]func(string) string{
	"clean":                 func(s string) string { return s },
	"a byte order mark":     func(s string) string { return "\uFEFF" + s },
	"UTF-16":                encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
	"UTF-16, big-endian":    encoded(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
	"UTF-16 with no mark":   encoded(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
	"UTF-32":                encoded(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
	"UTF-32, big-endian":    encoded(utf32.UTF32(utf32.BigEndian, utf32.UseBOM)),
	"CRLF and blank lines":  func(s string) string { return strings.ReplaceAll("\n\n"+s+"\n", "\n", " \r\n\r\n") },
	"indented":              func(s string) string { return strings.ReplaceAll("\n"+s, "\n", "\n    ") },
	"invisible characters":  func(s string) string { return "\u200b\u00a0" + s + "\u200e" },
	"JSON quotes":           inQuotes,
	"shell quotes":          func(s string) string { return "'" + s + "'\n" },
	"a Markdown fence":      func(s string) string { return "```json\n" + s + "\n```\n" },
	"base64":                inBase64,
	"base64 in lines":       func(s string) string { return wrapped(inBase64(s+"\n"), "\n") },
	"base64 in JSON quotes": func(s string) string { return inQuotes(inBase64(s)) + "\n" },
	"base64 from PowerShell": func(s string) string {
		return encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM))(inBase64(s))
	},
}

// pastings are those that only a token goes through.
var pastings = map[string]func(string) string{
	"wrapped as in an RFC": func(s string) string { return "   " + wrapped(s, "\r\n   ") },
	"folded":               func(s string) string { return wrapped(s, "\\\n  ") },
	"after Bearer":         func(s string) string { return "bearer " + s },
	"a whole header":       func(s string) string { return "'Authorization: Bearer " + s + "'" },
}

func TestATokenIsReadHoweverItWasSaved(t *testing.T) {
	for _, ways := range []map[string]func(string) string{savings, pastings} {
		for name, save := range ways {
			for _, want := range []string{compactToken, jsonToken} {
				if got, err := userfile.Token([]byte(save(want))); got != want {
					t.Errorf("%s: %q, %v", name, got, err)
				}
			}
		}
	}
}

func TestWhatIsNotOneTokenIsNamed(t *testing.T) {
	deep := compactToken
	for range 9 {
		deep = inBase64(deep)
	}
	for _, c := range [][2]string{
		{" \n", "empty"},
		{compactToken + "\n" + compactToken, "more than one token"},
		{"e30.b.c\ne30.b.c", "more than one token"},
		{"a.b.c~d~\na.b.c~d~", "more than one token"},
		{jsonToken + "\n" + jsonToken, "not one whole JSON object"},
		{"// note\n" + jsonToken, "starts with a comment"},
		{"token: " + compactToken, "other text beside it"},
		{"hello", "not a token"},
		{compactToken[:30] + "...", "shortened"},
		{"apiVersion: v1\nkind: Secret\ndata: {credential: " + inBase64(compactToken) + "}", "whole Secret"},
		{`{"kind": "Secret"}`, "whole Secret"},
		{savings["UTF-16"](compactToken) + "x", "damaged UTF-16"},
		{compactToken + "\n\xe9", "line 2 is not text"},
		{deep, "more than 8 times"},
	} {
		_, err := userfile.Token([]byte(c[0]))
		if !errors.Is(err, sdjwt.Malformed) || !strings.Contains(err.Error(), c[1]) || strings.Contains(err.Error(), "eyJ") {
			t.Errorf("%q: %v, want %q", c[0], err, c[1])
		}
	}
}

func TestReadAllStopsAtTheLimit(t *testing.T) {
	text := strings.Repeat("a", userfile.MaxSize+1)
	if data, err := userfile.ReadAll(strings.NewReader(text[1:])); len(data) != userfile.MaxSize {
		t.Error(len(data), err)
	}
	if _, err := userfile.ReadAll(strings.NewReader(text)); !errors.Is(err, userfile.ErrTooLarge) {
		t.Error(err)
	}
}

// FuzzToken checks that a token that was read is clean: it reads as itself, also
// once it is saved in another way.
func FuzzToken(f *testing.F) {
	for _, save := range savings {
		f.Add([]byte(save(compactToken)))
	}
	f.Add([]byte(wrapped(jsonToken, "\n ")))
	f.Fuzz(func(t *testing.T, data []byte) {
		token, err := userfile.Token(data)
		if err != nil {
			if !errors.Is(err, sdjwt.Malformed) {
				t.Fatal(err)
			}
			return
		}
		for _, name := range []string{"clean", "UTF-16", "UTF-32", "base64 in JSON quotes", "JSON quotes"} {
			if again, err := userfile.Token([]byte(savings[name](token))); again != token || !utf8.ValidString(token) {
				t.Fatalf("%s: %q became %q, %v", name, token, again, err)
			}
		}
	})
}
