package fetch

import (
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	// MaxLife is how long an answer is kept that allows more, or does not say.
	MaxLife = 5 * time.Minute
	// minLife holds even against no-store. Without it, anyone could make the verifier
	// send the issuer one request for each of their own.
	minLife = time.Second
)

// lifeOf returns how long an answer may be kept, as RFC 9111 has it for a private
// cache. Where headers conflict or cannot be read, the shortest life counts.
func lifeOf(header http.Header, now time.Time) time.Duration {
	life, stated := statedLife(header, now)
	if !stated {
		return MaxLife
	}
	return min(max(life-seconds(header.Get("Age")), minLife), MaxLife)
}

func statedLife(header http.Header, now time.Time) (life time.Duration, stated bool) {
	for directive := range strings.SplitSeq(strings.Join(header.Values("Cache-Control"), ","), ",") {
		name, value, hasValue := strings.Cut(strings.ToLower(directive), "=")
		switch name = strings.TrimSpace(name); {
		case name == "no-store", name == "no-cache" && !hasValue: // with a value it is about those headers alone
			return 0, true
		case name == "max-age" && (!stated || seconds(value) < life):
			life, stated = seconds(value), true
		}
	}
	if stated || header.Get("Expires") == "" {
		return life, stated
	}
	expires, err := http.ParseTime(header.Get("Expires"))
	if err != nil {
		return 0, true
	}
	if sent, err := http.ParseTime(header.Get("Date")); err == nil {
		now = sent // the server's clock is the one that Expires goes by
	}
	return max(expires.Sub(now), 0), true
}

// seconds returns 0 for what is no number, and about a century for one that is too large.
func seconds(text string) time.Duration {
	count, _ := strconv.ParseUint(strings.Trim(text, `" `), 10, 32)
	return time.Duration(count) * time.Second
}
