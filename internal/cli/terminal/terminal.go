// Package terminal writes other people's text, and times, for a person to read.
package terminal

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
)

// Escape writes each character that a terminal would obey, or not show, as JSON
// writes it. The result is one line.
func Escape(text string) string {
	var out strings.Builder
	for _, r := range text {
		switch {
		case r == '\n':
			out.WriteString(`\n`)
		case unicode.IsGraphic(r):
			out.WriteRune(r)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				fmt.Fprintf(&out, `\u%04x`, unit)
			}
		}
	}
	return out.String()
}

// JSON returns value as JSON that is safe on a terminal: on one line if indent is
// empty, and with no final line break.
func JSON(value any, indent string) (string, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	if err := encoder.Encode(value); err != nil {
		return "", err
	}
	lines := strings.Split(strings.TrimSuffix(text.String(), "\n"), "\n")
	for i, line := range lines {
		lines[i] = Escape(line)
	}
	return strings.Join(lines, "\n"), nil
}

var units = []struct {
	name    string
	seconds int64
}{{"year", 365 * 86400}, {"day", 86400}, {"hour", 3600}, {"minute", 60}, {"second", 1}}

// When returns a time with its distance from now: "2030-01-02 15:04:05 UTC, in 3 hours".
func When(t, now time.Time) string {
	return t.UTC().Format("2006-01-02 15:04:05 UTC, ") + distance(t.Unix()-now.Unix())
}

func distance(seconds int64) string {
	phrase := "in %s"
	if seconds < 0 {
		phrase, seconds = "%s ago", -seconds
	}
	for _, unit := range units {
		if seconds >= 2*unit.seconds {
			return fmt.Sprintf(phrase, fmt.Sprintf("%d %ss", (seconds+unit.seconds/2)/unit.seconds, unit.name))
		}
	}
	return "just now"
}
