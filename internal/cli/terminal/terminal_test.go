package terminal_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/terminal"
)

func TestEscape(t *testing.T) {
	got := terminal.Escape("é 😀\n\x1b[2J\x7f\u009b\u202e\u2028\U000e0041")
	if want := `é 😀\n\u001b[2J\u007f\u009b\u202e\u2028\udb40\udc41`; got != want {
		t.Errorf("%s, want %s", got, want)
	}
}

func TestWhen(t *testing.T) {
	now := time.Date(2030, 1, 2, 13, 0, 0, 0, time.FixedZone("", 3600))
	for offset, want := range map[time.Duration]string{
		time.Second:                "2030-01-02 12:00:01 UTC, just now",
		-119 * time.Second:         "2030-01-02 11:58:01 UTC, 119 seconds ago",
		2 * time.Minute:            "2030-01-02 12:02:00 UTC, in 2 minutes",
		24*time.Hour - time.Second: "2030-01-03 11:59:59 UTC, in 24 hours",
		-3 * 365 * 24 * time.Hour:  "2027-01-03 12:00:00 UTC, 3 years ago",
	} {
		if got := terminal.When(now.Add(offset), now); got != want {
			t.Errorf("%s, want %s", got, want)
		}
	}
}

// FuzzJSON checks that a terminal obeys nothing in the output, and that it reads back the same.
func FuzzJSON(f *testing.F) {
	f.Add("<a>\\\n\x1b\u0085\u202e\U000e0041")
	f.Fuzz(func(t *testing.T, text string) {
		output, err := terminal.JSON(map[string]string{text: text}, "")
		if err != nil || strings.ContainsFunc(output, func(r rune) bool { return !unicode.IsGraphic(r) }) {
			t.Fatalf("%q, %v", output, err)
		}
		var back map[string]string
		if err := json.Unmarshal([]byte(output), &back); err != nil || utf8.ValidString(text) && back[text] != text {
			t.Fatalf("%q reads back as %q, %v", output, back, err)
		}
	})
}
