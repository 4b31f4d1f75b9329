package cli

import (
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/terminal"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A style is a terminal's code for a colour or a weight.
type style string

const (
	bold   style = "1"
	faint  style = "2"
	green  style = "32"
	yellow style = "33"
)

// A tree draws an outline.
type tree struct {
	now    time.Time
	colour bool
	lines  []string
}

// A branch is a line with the lines below it.
type branch struct {
	text     string
	children []branch
}

// A report is all that inspect has to say of a token.
type report struct {
	sdjwt.Outline
	kind string // such as "Format sd-jwt, compact serialization"
	// The lines of the sections that are drawn only if they have any.
	leaf, statuses, loose, problems, notes []string
}

func (t *tree) draw(r *report) string {
	t.lines = []string{t.paint(yellow, "UNVERIFIED: this is what the token says of itself. Check it with sdjwt verify."), r.kind}
	t.section("Header", t.members(r.Header))
	t.list("Certificate (the leaf of x5c)", r.leaf)
	t.section("Claims", t.parts(r.Payload, false))
	t.list("Statuses", r.statuses)
	t.list("Disclosures that have no place in the claims", r.loose)
	if r.Binding != nil {
		t.section("Key binding", t.members(r.Binding))
	} else if r.statuses == nil {
		t.section("No key binding", nil)
	}
	t.list("Notes", r.notes)
	t.list("Problems", r.problems)
	return strings.Join(t.lines, "\n")
}

func (t *tree) list(title string, lines []string) {
	var branches []branch
	for _, line := range lines {
		branches = append(branches, branch{text: terminal.Escape(line)})
	}
	if branches != nil {
		t.section(title, branches)
	}
}

func (t *tree) section(title string, branches []branch) {
	t.lines = append(t.lines, "", t.paint(bold, title))
	t.write("", branches)
}

func (t *tree) write(indent string, branches []branch) {
	for i, b := range branches {
		fork, stem := "├── ", "│   "
		if i == len(branches)-1 {
			fork, stem = "└── ", "    "
		}
		t.lines = append(t.lines, indent+fork+b.text)
		t.write(indent+stem, b.children)
	}
}

func (t *tree) paint(s style, text string) string {
	if !t.colour {
		return text
	}
	return "\x1b[" + string(s) + "m" + text + "\x1b[0m"
}

// maxWidth cuts a value outside the claims, such as a certificate or an enveloped token.
const maxWidth = 120

func shortLiteral(value any) string {
	text := []rune(literal(value))
	if len(text) > maxWidth {
		text = append(text[:maxWidth], '…')
	}
	return string(text)
}

func (t *tree) members(object sdjwt.Claims) (branches []branch) {
	for _, name := range slices.Sorted(maps.Keys(object)) {
		branches = append(branches, branch{text: label(name) + ": " + shortLiteral(object[name]) + t.when(name, object[name])})
	}
	return branches
}

// parts marks each claim with how it came to be seen. What stands inside a disclosed
// claim is neither plain nor disclosed by itself, so it has no mark.
func (t *tree) parts(parent sdjwt.Part, inDisclosure bool) (branches []branch) {
	_, isArray := parent.Value.([]any)
	for i, part := range parent.Parts {
		text := label(part.Name)
		if isArray {
			text = fmt.Sprintf("[%d]", i)
		}
		children := t.parts(part, inDisclosure || part.Disclosed)
		if children == nil {
			text += ": " + literal(part.Value) + t.when(part.Name, part.Value)
		}
		if part.Disclosed {
			text += "  " + t.paint(green, "disclosed")
		} else if !inDisclosure {
			text += "  " + t.paint(faint, "plain")
		}
		branches = append(branches, branch{text, children})
	}
	if parent.Withheld > 0 {
		branches = append(branches, branch{text: t.paint(yellow, fmt.Sprintf("(%d withheld, or decoys)", parent.Withheld))})
	}
	return branches
}

var simpleName = regexp.MustCompile(`^[\pL\pN_@#$./-]+$`)

// label quotes a name that could pass for a part of the drawing.
func label(name string) string {
	if simpleName.MatchString(name) {
		return name
	}
	return literal(name)
}

func literal(value any) string {
	text, _ := terminal.JSON(value, "") // it was read from JSON
	return text
}

var timeClaims = []string{"iat", "nbf", "exp", "validFrom", "validUntil", "issuanceDate", "expirationDate"}

// when says a time claim in words.
func (t *tree) when(name string, value any) string {
	if !slices.Contains(timeClaims, name) {
		return ""
	}
	var at instant
	text, _ := value.(string)
	if number, ok := value.(json.Number); ok {
		seconds, _ := number.Float64() // out of range gives an infinity
		if seconds > lastSecond {
			return " (in milliseconds? A JWT's times are in seconds)"
		}
		text = fmt.Sprintf("%.0f", seconds)
	}
	if at.Set(text) != nil && at.Set(text+"Z") != nil { // a date without a zone is in UTC
		return ""
	}
	return " (" + terminal.When(at.Time, t.now) + ")"
}
