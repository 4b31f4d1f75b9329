package cli

import (
	"errors"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

func decryptKeyFlag(c *cobra.Command, file *string) {
	c.Flags().StringVar(file, "decrypt-key", "", "`FILE` with the private key that opens an encrypted token")
}

// A duration is a flag that reads days too, as the kinds do.
type duration time.Duration

func (d *duration) String() string { return time.Duration(*d).String() }
func (d *duration) Type() string   { return "duration" }

func (d *duration) Set(text string) error {
	value, err := v1alpha1.Duration(text).Or(0)
	*d = duration(value)
	return err
}

// An instant is a flag in Unix seconds or RFC 3339.
type instant struct{ time.Time }

// lastSecond ends the year 9999. A larger number is most likely in milliseconds.
const lastSecond = 253402300799

func (i *instant) Type() string { return "time" }

func (i *instant) String() string {
	if i.IsZero() {
		return ""
	}
	return i.Format(time.RFC3339)
}

func (i *instant) Set(text string) error {
	t, err := time.Parse(time.RFC3339, text)
	if seconds, notNumber := strconv.ParseInt(text, 10, 64); notNumber == nil && seconds >= 0 && seconds <= lastSecond {
		t, err = time.Unix(seconds, 0), nil
	}
	if err != nil || t.Unix() < 0 {
		return errors.New("give Unix seconds, or RFC 3339 such as 2030-01-02T15:04:05Z, from 1970 on")
	}
	i.Time = t
	return nil
}
