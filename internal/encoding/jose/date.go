package jose

import "time"

// ParseDate reads a date as W3C credentials and DID documents write it: as RFC 3339
// does, or without a zone, which then is UTC.
func ParseDate(text string) (time.Time, error) {
	if t, err := time.Parse("2006-01-02T15:04:05", text); err == nil {
		return t, nil
	}
	return time.Parse(time.RFC3339, text)
}
