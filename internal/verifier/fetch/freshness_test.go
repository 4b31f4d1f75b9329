package fetch

import (
	"net/http"
	"strings"
	"testing"
	"time"
)

func headerOf(lines string) http.Header {
	header := http.Header{}
	for line := range strings.SplitSeq(lines, "\n") {
		name, value, _ := strings.Cut(line, ": ")
		header.Add(name, value)
	}
	return header
}

func TestLifeOf(t *testing.T) {
	const noon, later = "Tue, 01 Jan 2030 12:00:00 GMT", "Tue, 01 Jan 2030 12:00:40 GMT"
	now := time.Date(2030, 1, 1, 12, 0, 10, 0, time.UTC)
	for lines, want := range map[string]time.Duration{
		"Server: silent":                                       MaxLife,
		"Cache-Control: public, MAX-AGE=30":                    30 * time.Second,
		`Cache-Control: max-age="30", stale-if-error=600`:      30 * time.Second,
		"Cache-Control: max-age=20\nCache-Control: max-age=60": 20 * time.Second,
		"Cache-Control: max-age=3600\nAge: 3590":               10 * time.Second,
		"Cache-Control: max-age=30\nAge: 31":                   minLife,
		"Cache-Control: max-age=99999999999999999999":          MaxLife,
		"Cache-Control: max-age=":                              minLife,
		"Cache-Control: max-age=-1":                            minLife,
		"Cache-Control: max-age=60, no-store":                  minLife,
		"Cache-Control: no-cache":                              minLife,
		`Cache-Control: no-cache="Set-Cookie"`:                 MaxLife,
		"Expires: " + later:                                    30 * time.Second,
		"Expires: " + later + "\nDate: " + noon:                40 * time.Second,
		"Expires: " + later + "\nCache-Control: max-age=60":    time.Minute,
		"Expires: 0": minLife,
	} {
		if got := lifeOf(headerOf(lines), now); got != want {
			t.Errorf("%q: got %s, want %s", lines, got, want)
		}
	}
}

func FuzzLifeOf(f *testing.F) {
	f.Add("Cache-Control: max-age=5, no-cache=a\nAge: 1\nExpires: Tue, 01 Jan 2030 12:00:00 GMT")
	f.Fuzz(func(t *testing.T, lines string) {
		if life := lifeOf(headerOf(lines), time.Unix(0, 0)); life < minLife || life > MaxLife {
			t.Fatal(life)
		}
	})
}
