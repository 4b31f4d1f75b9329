// Package userfile reads tokens and keys as people save and paste them, and writes
// files without loss. It is for the command line: the library and the verifier
// stay strict. No error quotes the input.
package userfile

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxSize leaves room for the largest token, encrypted, in base64 and in UTF-16.
const MaxSize = 32 << 20

// ErrTooLarge reports input past [MaxSize].
var ErrTooLarge = fmt.Errorf("it is past the limit of %d MiB", MaxSize>>20)

// ReadAll reads up to [MaxSize] bytes.
func ReadAll(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxSize+1))
	if len(data) > MaxSize {
		return nil, ErrTooLarge
	}
	return data, err
}

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// Text returns data in UTF-8, with \n as its line end and no byte order mark.
func Text(data []byte) (string, error) {
	if wide := wideEncoding(data); wide != nil {
		decoded, err := wide.NewDecoder().Bytes(data)
		// The decoder silently replaces what is damaged, so the text is encoded again and compared.
		if again, _ := wide.NewEncoder().Bytes(decoded); err != nil || !bytes.Equal(again, data) {
			return "", errors.New("it is damaged UTF-16 or UTF-32; save it as UTF-8")
		}
		data = decoded
	}
	text := lineEnds.Replace(strings.TrimLeft(string(data), "\uFEFF"))
	number := 0
	for line := range strings.Lines(text) {
		if number++; !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("line %d is not text in UTF-8 or UTF-16; save the file as UTF-8", number)
		}
	}
	return strings.TrimSuffix(text, "\x1a"), nil // DOS's end of file
}

// wideEncoding goes by the byte order mark, or else by the zeros that pad a first
// character in ASCII.
func wideEncoding(data []byte) encoding.Encoding {
	switch {
	case len(data) >= 4 && data[2] == 0 && data[3] == 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case len(data) >= 4 && data[0] == 0 && data[1] == 0:
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case len(data) < 2:
		return nil
	case data[0] == 0xFF && data[1] == 0xFE || data[1] == 0:
		return utf.UTF16(utf.LittleEndian, utf.IgnoreBOM)
	case data[0] == 0xFE && data[1] == 0xFF || data[0] == 0:
		return utf.UTF16(utf.BigEndian, utf.IgnoreBOM)
	}
	return nil
}

var fenced = regexp.MustCompile("(?s)^\\s*```[a-z-]*[ \\t]*\\n(.*\\n)\\s*```\\s*$")

// Unfence returns the inside of a Markdown code block, or else text as it is.
func Unfence(text string) string {
	if match := fenced.FindStringSubmatch(text); match != nil {
		return match[1]
	}
	return text
}

// CheckComment names a comment above JSON, which would hide that it is JSON.
func CheckComment(text string) error {
	if text = strings.TrimSpace(text); strings.HasPrefix(text, "//") || strings.HasPrefix(text, "/*") {
		return errors.New("it starts with a comment, which JSON does not have; remove it")
	}
	return nil
}

// isBlank covers the spaces and the invisible marks that a paste brings along.
func isBlank(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }

func withoutBlanks(text string) string { return strings.Join(strings.FieldsFunc(text, isBlank), "") }

// maxWrappings is more than any tool adds.
const maxWrappings = 8

var errWrappings = fmt.Errorf("it is quoted or encoded more than %d times over", maxWrappings)

// unwrap returns the text inside any quotes, header name and base64.
func unwrap(data []byte) (string, error) {
	text, err := Text(data)
	if err != nil {
		return "", err
	}
	for range maxWrappings + 1 {
		text = strings.TrimFunc(text, isBlank)
		inner := fromBase64(withoutScheme(unquote(Unfence(text))))
		if inner == text {
			return text, CheckComment(text)
		}
		text = inner
	}
	return "", errWrappings
}

var quotes = [][2]string{{`"`, `"`}, {"'", "'"}, {"```", "```"}, {"`", "`"}, {"“", "”"}, {"‘", "’"}}

func unquote(text string) string {
	var inner string
	if strings.HasPrefix(text, `"`) && json.Unmarshal([]byte(text), &inner) == nil {
		return lineEnds.Replace(inner)
	}
	for _, pair := range quotes {
		if rest, opened := strings.CutPrefix(text, pair[0]); opened && strings.HasSuffix(rest, pair[1]) {
			return strings.TrimSuffix(rest, pair[1])
		}
	}
	return text
}

func withoutScheme(text string) string {
	for _, word := range []string{"Authorization:", "Bearer"} {
		if len(text) <= len(word) || !strings.EqualFold(text[:len(word)], word) {
			continue
		}
		if rest := strings.TrimLeftFunc(text[len(word):], isBlank); word != "Bearer" || rest != text[len(word):] {
			text = rest
		}
	}
	return text
}

// fromBase64 decodes what kubectl prints for a Secret. No token or key is base64
// by itself: each has a dot, a brace or a dash.
func fromBase64(text string) string {
	data, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(withoutBlanks(text), "="))
	if err != nil || len(data) == 0 {
		return text
	}
	if inner, err := Text(data); err == nil {
		return inner
	}
	return text
}
