package shell

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A choice is a flag with a fixed list of values.
type choice[T ~string] struct {
	value   *T
	allowed []T
}

func (c choice[T]) String() string { return string(*c.value) }

func (c choice[T]) Type() string { return "string" }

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

// ChoiceFlag adds a flag that takes one of the allowed values, in any case.
func ChoiceFlag[T ~string](c *cobra.Command, value *T, name, short string, allowed []T, usage string) {
	flag := choice[T]{value, allowed}
	c.Flags().VarP(flag, name, short, usage+": "+strings.Join(flag.names(), ", "))
	_ = c.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(flag.names(), cobra.ShellCompDirectiveNoFileComp)) // the flag exists
}

// Formats are all that a flag can name.
var Formats = append(sdjwt.Formats(), sdjwt.FormatJWT)

// GuessedFormatFlag adds --format, for a command that would otherwise guess.
func GuessedFormatFlag(c *cobra.Command, format *sdjwt.Format) {
	ChoiceFlag(c, format, "format", "", Formats, "the format, in place of a guess from the token")
}

// Needs returns a check that these flags were given, and that no flag was given an
// empty value, as an unset shell variable leaves it.
func Needs(names ...string) func(*cobra.Command, []string) error {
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
