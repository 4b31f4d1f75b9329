// Package recipes checks the manual's recipes for Envoy, Istio and gateways against
// those projects' own schemas. It is a module of its own, so that the product depends
// on none of them.
package recipes

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// documents returns the page's YAML documents that start with a key. Each document must
// start with one that a test asks for.
func documents(t *testing.T, key string) (found []string) {
	t.Helper()
	page, err := os.ReadFile("../../docs/meshes.md")
	must(t, err)
	for _, block := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		for document := range strings.SplitSeq(block[1], "---\n") {
			switch first, _, _ := strings.Cut(document, ":"); first {
			case key:
				found = append(found, document)
			case "apiVersion", "static_resources", "extensionProviders":
			default:
				t.Fatalf("no test checks the recipe that starts with %s", first)
			}
		}
	}
	if len(found) == 0 {
		t.Fatalf("no recipe starts with %s", key)
	}
	return found
}

// refusesSpoiled shows that a check can fail.
func refusesSpoiled(t *testing.T, check func(string) error, recipe, good, bad, reason string) {
	t.Helper()
	if err := check(strings.Replace(recipe, good, bad, 1)); err == nil || !strings.Contains(err.Error(), reason) {
		t.Errorf("with %s for %s: got %v, want %s", bad, good, err, reason)
	}
}
