package cli

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const caFileHint = "give the server's certificate authority with --ca-file"

// explain adds a hint to a refusal that other flags would lift. A hint never leads to
// weaker checks: people follow hints, so a token would choose its own rules by them.
func (v *verify) explain(c *cobra.Command, refusal error, token string) error {
	if errors.Is(refusal, fetch.ErrCertificate) {
		return shell.Hint(refusal, caFileHint)
	}
	s := shapeOf(token)
	if s == nil {
		return refusal
	}
	if s.lacksTilde() && v.format != sdjwt.FormatJWT {
		return v.explainTilde(refusal, s)
	}
	format := v.formatToSuggest(s, c.Flags().Changed("format"))
	if format == "" || !v.mayLift(format, refusal, s) {
		return refusal
	}

	var flags []string
	looks := fmt.Sprintf("it has the older typ %s", typOlderVC)
	if format != v.format {
		flags, looks = []string{"--format " + string(format)}, fmt.Sprintf("it was checked as %s but looks like %s", v.format, format)
	}
	if v.needsTyp(s, format) {
		flags = append(flags, "--typ "+s.typ())
	}
	switch len(flags) {
	case 0:
		return refusal
	case 1:
		return shell.Hint(refusal, fmt.Sprintf("%s; if you expect that of this issuer, use %s", looks, flags[0]))
	}
	return shell.Hint(refusal, fmt.Sprintf("%s; if you expect that of this issuer, run: %s %s", looks, commandWithoutFormat(c), strings.Join(flags, " ")))
}

// mayLift reports whether a refusal may come of not reading the token as this format.
func (v *verify) mayLift(format sdjwt.Format, refusal error, s *shape) bool {
	if errors.Is(refusal, errOtherIssuer) { // formats name the issuer in different claims
		token, err := sdjwt.Parse(s.text, format)
		return err == nil && token.Issuer() == v.issuer
	}
	return errors.Is(refusal, sdjwt.Malformed) || errors.Is(refusal, sdjwt.WrongType) ||
		format == sdjwt.FormatDraft06 && errors.Is(refusal, sdjwt.KeyBindingInvalid)
}

// explainTilde suggests no flag. A token that was cut short looks the same as one of
// the old formats that have no final ~, and those check less.
func (v *verify) explainTilde(refusal error, s *shape) error {
	_, asGiven := sdjwt.Parse(s.text, v.format)
	if _, completed := sdjwt.Parse(s.text+"~", v.format); asGiven == nil || completed != nil {
		return refusal
	}
	advice := "copy all of it, or add the ~ if its issuer left that out"
	if likely := s.likelyFormat(); likely == sdjwt.FormatEBSI || likely == sdjwt.FormatVC2023 || likely == sdjwt.FormatDraft02 {
		advice = fmt.Sprintf("it looks like the format %s, which is issued without", likely)
	} else if s.guess == sdjwt.FormatJWT {
		advice = "it is a plain JWT"
	} else if !s.showsSDJWT() {
		advice = "nothing in it shows that it is an SD-JWT"
	}
	return sdjwt.Malformed.Errorf("in the format %s a token ends with ~ or a key binding JWT, and this one lacks its final ~; %s", v.format, advice)
}

// formatToSuggest returns "" where the format that fits would check less than the token
// claims for itself, or less than the caller has asked for.
func (v *verify) formatToSuggest(s *shape, chosen bool) sdjwt.Format {
	switch claimed := s.claimedFormat(); {
	case claimed == sdjwt.FormatVC && s.hasClaim("vct") && (s.hasTyp(typVC) || s.hasTyp(typOlderVC)):
		return claimed
	case len(v.typ) > 0 && !slices.ContainsFunc(v.typ, s.hasTyp):
	case claimed == sdjwt.FormatW3C || claimed == sdjwt.FormatEBSI:
		return claimed
	case claimed != "" || s.hasClaim("vc") || s.hasTyp(typStatusList) || s.hasTyp("kb+jwt") || !s.showsSDJWT():
	case s.guess == sdjwt.FormatDraft06 && (!chosen || v.format == sdjwt.FormatSDJWT), s.guess == sdjwt.FormatSDJWT && !chosen:
		return s.guess
	}
	return ""
}

// needsTyp reports whether to suggest the token's typ. A format that fixes none would
// accept any without it, where the default format accepts one.
func (v *verify) needsTyp(s *shape, format sdjwt.Format) bool {
	switch {
	case slices.ContainsFunc(v.typ, s.hasTyp) || !plainWord.MatchString(s.typ()):
		return false
	case format == sdjwt.FormatVC:
		return s.hasTyp(typOlderVC)
	}
	return format != v.format
}

// plainWord matches what a shell takes as it is.
var plainWord = regexp.MustCompile(`^[\w./][\w@%+=:,./-]{0,255}$`)

// commandWithoutFormat spells out the call for a shell.
func commandWithoutFormat(c *cobra.Command) string {
	quote := func(word string) string {
		if word == shell.StdinName || plainWord.MatchString(word) {
			return word
		}
		return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	words := []string{c.CommandPath()}
	for _, arg := range c.Flags().Args() {
		words = append(words, quote(arg))
	}
	c.Flags().Visit(func(f *pflag.Flag) {
		values := []string{f.Value.String()}
		if list, ok := f.Value.(pflag.SliceValue); ok {
			values = list.GetSlice()
		}
		for _, value := range values {
			switch {
			case f.Name == "format":
			case f.NoOptDefVal == "":
				words = append(words, "--"+f.Name, quote(value))
			case value == f.NoOptDefVal:
				words = append(words, "--"+f.Name)
			}
		}
	})
	return strings.Join(words, " ")
}
