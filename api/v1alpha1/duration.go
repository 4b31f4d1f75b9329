package v1alpha1

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"time"
)

// A Duration is written as in Go, and may start with days: 90s, 1h30m, 7d, 1d12h.
// It is kept as text, so that one bad stored value cannot fail a whole list.
//
// +kubebuilder:validation:MaxLength=32
// +kubebuilder:validation:XValidation:rule=`self.matches('^(0|[0-9]{1,4}([.][0-9]+)?d|([0-9]{1,4}([.][0-9]+)?d)?([0-9]+([.][0-9]+)?(ns|us|µs|ms|s|m|h))+)$')`,message="must be a duration such as 90s, 1h30m or 7d"
type Duration string

var leadingDays = regexp.MustCompile(`^([0-9]{1,4}(?:\.[0-9]+)?)d([0-9].*)?$`)

// Or returns the duration, or fallback if it is empty.
func (d Duration) Or(fallback time.Duration) (time.Duration, error) {
	if d == "" {
		return fallback, nil
	}
	text, days := string(d), time.Duration(0)
	if match := leadingDays.FindStringSubmatch(text); match != nil {
		count, _ := strconv.ParseFloat(match[1], 64) // the pattern admits only numbers
		text, days = "0s"+match[2], time.Duration(math.Round(count*float64(24*time.Hour)))
	}
	rest, err := time.ParseDuration(text)
	if err != nil || rest < 0 || days+rest < 0 {
		return 0, fmt.Errorf("%q is not a duration; write it like 90s, 1h30m or 7d", d)
	}
	return days + rest, nil
}
