package ledger

import (
	"crypto/rand"
	"strings"
)

// An [Entry]'s Content is a random name, after an epoch and a dot if it has an epoch.

// InEpoch returns a content that has yet to get its name.
func InEpoch(epoch string) string {
	if epoch == "" {
		return ""
	}
	return epoch + "."
}

// EpochOf returns "" for a content that has none.
func EpochOf(content string) string { return content[:max(strings.IndexByte(content, '.'), 0)] }

// Named gives a content a new name unless it has one.
func Named(content string) string {
	if content != InEpoch(EpochOf(content)) {
		return content
	}
	return content + rand.Text()[:13]
}
