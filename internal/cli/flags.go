package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A choice is a flag with a fixed list of values.
type choice[T ~string] struct {
	value   *T
	allowed []T
}

func (c choice[T]) String() string { return string(*c.value) }
func (c choice[T]) Type() string   { return "string" }

func (c choice[T]) Set(text string) error {
	i := slices.IndexFunc(c.allowed, func(v T) bool { return strings.EqualFold(string(v), text) })
	if i < 0 {
		return fmt.Errorf("use one of %s", strings.Join(c.names(), ", "))
	}
	*c.value = c.allowed[i]
	return nil
}

func (c choice[T]) names() (names []string) {
	for _, v := range c.allowed {
		names = append(names, string(v))
	}
	return names
}

func choiceFlag[T ~string](c *cobra.Command, value *T, name, short string, allowed []T, usage string) {
	flag := choice[T]{value, allowed}
	c.Flags().VarP(flag, name, short, usage+": "+strings.Join(flag.names(), ", "))
	_ = c.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(flag.names(), cobra.ShellCompDirectiveNoFileComp)) // the flag exists
}

var formats = append(sdjwt.Formats(), sdjwt.FormatJWT)

func guessedFormatFlag(c *cobra.Command, format *sdjwt.Format) {
	choiceFlag(c, format, "format", "", formats, "the format, in place of a guess from the token")
}

func decryptKeyFlag(c *cobra.Command, file *string) {
	c.Flags().StringVar(file, "decrypt-key", "", "`FILE` with the private key that opens an encrypted token")
}

// holderFlags are what present and proxy share.
type holderFlags struct {
	disclose  []string
	audience  string
	audiences []string
	keyFile   string
	format    sdjwt.Format
}

func (h *holderFlags) register(c *cobra.Command) {
	f := c.Flags()
	f.StringArrayVarP(&h.disclose, "disclose", "d", nil, "`PATH` of a claim to show, such as team or 'roles[0]'; may be repeated")
	f.StringVar(&h.audience, "audience", "", "the verifier's `NAME`, which the presentation is bound to")
	f.StringSliceVar(&h.audiences, "audiences", nil, "`LIST` of all audiences of a batch, always in one order; each gets the member at its place")
	f.StringVar(&h.keyFile, "key", "", "`FILE` with the holder's private key, if it is not beside the credential")
	guessedFormatFlag(c, &h.format)
}

// addPaths takes the further words of "--disclose a b".
func (h *holderFlags) addPaths(words []string) error {
	if len(words) > 0 && len(h.disclose) == 0 {
		return errors.New("there are too many arguments; put --disclose before the paths of claims")
	}
	h.disclose = append(h.disclose, words...)
	return nil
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

// needs returns a check that these flags were given, and that no flag was given an
// empty value, as an unset shell variable leaves it.
func needs(names ...string) func(*cobra.Command, []string) error {
	return func(c *cobra.Command, _ []string) (err error) {
		c.Flags().VisitAll(func(f *pflag.Flag) {
			switch _, usage := pflag.UnquoteUsage(f); {
			case err != nil:
			case f.Changed && (f.Value.String() == "" || f.Name == "audiences" && f.Value.String() == "[]"):
				err = fmt.Errorf("--%s is empty", f.Name)
			case !f.Changed && slices.Contains(names, f.Name):
				err = fmt.Errorf("--%s is required: %s", f.Name, usage)
			}
		})
		return err
	}
}
