// Package markdown reads the parts of the manual that tests run.
package markdown

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"unicode"
)

// A Page is a Markdown file, taken apart.
type Page struct {
	Headings []string
	Blocks   []Block
	// Links are the targets of inline links and images.
	Links []string
}

// A Block is fenced code.
type Block struct {
	// Heading is the nearest one above.
	Heading  string
	Language string
	Text     string
	Line     int
}

var (
	heading  = regexp.MustCompile(`^#+ +(.*)`)
	link     = regexp.MustCompile(`\]\(([^)\s]+)`)
	codeSpan = regexp.MustCompile("`[^`]*`")
)

// Read parses a file.
func Read(t testing.TB, file string) Page {
	t.Helper()
	data, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	var page Page
	var open *Block
	var section, indent string
	for i, line := range strings.Split(string(data), "\n") {
		language, isFence := strings.CutPrefix(strings.TrimSpace(line), "```")
		switch {
		case isFence && open == nil:
			open = &Block{Heading: section, Language: language, Line: i + 1}
			indent, _, _ = strings.Cut(line, "`")
		case isFence:
			page.Blocks, open = append(page.Blocks, *open), nil
		case open != nil:
			open.Text += strings.TrimPrefix(line, indent) + "\n"
		case heading.MatchString(line):
			section = heading.FindStringSubmatch(line)[1]
			page.Headings = append(page.Headings, section)
		default:
			for _, match := range link.FindAllStringSubmatch(codeSpan.ReplaceAllString(line, ""), -1) {
				page.Links = append(page.Links, match[1])
			}
		}
	}
	if open != nil {
		t.Fatalf("%s:%d: the block has no end", file, open.Line)
	}
	return page
}

// Manifests returns the yaml blocks that hold whole objects.
func (p Page) Manifests() (blocks []Block) {
	for _, block := range p.Blocks {
		if block.Language == "yaml" && strings.Contains("\n"+block.Text, "\napiVersion:") {
			blocks = append(blocks, block)
		}
	}
	return blocks
}

// Anchor returns the fragment that GitHub gives a heading.
func Anchor(heading string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case r == ' ':
			return '-'
		case r == '-' || r == '_' || unicode.IsLetter(r) || unicode.IsDigit(r):
			return unicode.ToLower(r)
		}
		return -1
	}, heading)
}
