package requestpath

import (
	"fmt"
	"strings"
)

// ParseOpen reads a path that is to need no presentation.
func ParseOpen(path string) (string, error) {
	parsed, err := Parse(path)
	if err != nil {
		return "", fmt.Errorf("%q cannot be open: %w", path, err)
	}
	if strings.ContainsAny(path, "?*") {
		return "", fmt.Errorf("%q cannot be open: give a path with no query or wildcard, and end it with / to open all below it", path)
	}
	return parsed, nil
}
