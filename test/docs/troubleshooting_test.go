package docs

import (
	"os"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func read(t *testing.T, file string) string {
	t.Helper()
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestTroubleshootingCoversEveryReason(t *testing.T) {
	page := read(t, "../../docs/troubleshooting.md")
	for _, reason := range sdjwt.Reasons() {
		if !strings.Contains(page, "`"+string(reason)+"`") {
			t.Errorf("docs/troubleshooting.md says nothing of %s", string(reason))
		}
	}
}

func TestTheREADMEListsEveryPage(t *testing.T) {
	readme := read(t, "../../README.md")
	for _, file := range glob(t, "docs/*.md") {
		if page := strings.TrimPrefix(file, "../../"); !strings.Contains(readme, "("+page+")") {
			t.Errorf("the README has no link to %s", page)
		}
	}
}
