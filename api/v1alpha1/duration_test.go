package v1alpha1_test

import (
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

func TestDuration(t *testing.T) {
	for text, want := range map[v1alpha1.Duration]time.Duration{
		"": time.Minute, "0": 0, "90s": 90 * time.Second, "7d": 168 * time.Hour, "1.5d": 36 * time.Hour, "1d1h30m": 25*time.Hour + 30*time.Minute,
	} {
		if got, err := text.Or(time.Minute); got != want || err != nil {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for _, text := range []v1alpha1.Duration{"d", "1w", "-1s", "1d-1h", "1h1d", "9999d2562047h", "1d5"} {
		if _, err := text.Or(0); err == nil || !strings.Contains(err.Error(), "is not a duration") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func FuzzADurationWithoutDaysIsGos(f *testing.F) {
	f.Add("1h30m")
	f.Add("9999.9d1ns")
	f.Fuzz(func(t *testing.T, text string) {
		got, err := v1alpha1.Duration(text).Or(0)
		want, goErr := time.ParseDuration(text)
		if got < 0 || goErr == nil && want >= 0 && (err != nil || got != want) || goErr != nil && err == nil && text != "" && !strings.Contains(text, "d") {
			t.Fatalf("got %v, %v", got, err)
		}
	})
}
