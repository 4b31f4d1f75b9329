package cli

import (
	"strconv"
	"testing"
)

func FuzzAnInstantIsTheSameInBothSpellings(f *testing.F) {
	for _, seed := range []string{"0", "-1", "1797931521", "1797931521000", "2030-01-02T15:04:05.5+01:00", "9999-12-31T23:59:59Z"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var read instant
		if err := read.Set(text); err != nil {
			if !read.IsZero() {
				t.Fatalf("%q was refused, and still set %v", text, read)
			}
			return
		}
		spellings := []string{read.String()}
		if read.Unix() <= lastSecond { // a zone can put the end of the year 9999 past it
			spellings = append(spellings, strconv.FormatInt(read.Unix(), 10))
		}
		for _, spelling := range spellings {
			var again instant
			if err := again.Set(spelling); err != nil || again.IsZero() || again.Unix() != read.Unix() {
				t.Fatalf("%q is %v, but %q is %v: %v", text, read, spelling, again, err)
			}
		}
	})
}
