package sdjwt

import (
	"encoding/json"
	"fmt"
	"math"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
)

// A validity is when a JWT is good. A zero end is open.
type validity struct{ from, until time.Time }

// lastSecond is the end of the year 9999. Times are held between it and 1970, so
// that sums cannot overflow and no time is mistaken for an absent one.
const lastSecond = 253402300799

// inMilliseconds names the usual cause of a time that was held to lastSecond.
const inMilliseconds = "lies past the year 9999, so it is most likely in milliseconds; a JWT's times are in seconds"

// timeOf reads a time claim. It returns the zero time if the claim is absent.
func timeOf(claims Claims, name string, numbers, text bool) (time.Time, error) {
	value, present := claims[name]
	if !present {
		return time.Time{}, nil
	}
	if number, ok := value.(json.Number); ok && numbers {
		seconds, _ := number.Float64() // out of range gives an infinity
		whole, fraction := math.Modf(min(max(seconds, 0), lastSecond))
		return time.Unix(int64(whole), int64(fraction*1e9)), nil
	}
	if date, ok := value.(string); ok && text {
		if t, err := jose.ParseDate(date); err == nil {
			if t.Unix() < 0 {
				t = time.Unix(0, 0)
			}
			return t, nil
		}
	}
	if numbers {
		return time.Time{}, fmt.Errorf("%s is not a time in seconds", name)
	}
	return time.Time{}, fmt.Errorf("%s is not a date as RFC 3339 writes it", name)
}

// narrow takes in a start and an end claim. The narrowest period counts.
func (v *validity) narrow(claims Claims, start, end string, numbers, text bool) error {
	from, err := timeOf(claims, start, numbers, text)
	if err != nil {
		return err
	}
	until, err := timeOf(claims, end, numbers, text)
	if from.After(v.from) {
		v.from = from
	}
	if !until.IsZero() && (v.until.IsZero() || until.Before(v.until)) {
		v.until = until
	}
	return err
}

func (r *rules) validityOf(claims Claims) (v validity, err error) {
	if v.from, err = timeOf(claims, "iat", true, r.didBased); err != nil {
		return v, err
	}
	if err = v.narrow(claims, "nbf", "exp", true, r.didBased); err != nil || !r.dataModel {
		return v, err
	}
	body := r.bodyOf(claims)
	if err = v.narrow(body, "validFrom", "validUntil", false, true); err != nil {
		return v, err
	}
	err = v.narrow(body, "issuanceDate", "expirationDate", false, true)
	return v, err
}

func (v validity) check(now time.Time, leeway time.Duration) error {
	switch {
	case !v.until.IsZero() && !now.Before(v.until.Add(leeway)):
		return Expired.Errorf("the credential expired at %s", dateOf(v.until))
	case now.Add(leeway).Before(v.from) && v.from.Unix() == lastSecond:
		return NotYetValid.Errorf("the credential's iat or nbf %s", inMilliseconds)
	case now.Add(leeway).Before(v.from):
		return NotYetValid.Errorf("the credential is valid from %s", dateOf(v.from))
	}
	return nil
}

func dateOf(t time.Time) string { return t.UTC().Format(time.RFC3339) }
