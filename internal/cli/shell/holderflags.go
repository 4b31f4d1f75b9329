package shell

import (
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// HolderFlags are what present and proxy share.
type HolderFlags struct {
	Disclose  []string
	Audience  string
	Audiences []string
	KeyFile   string
	Format    sdjwt.Format
}

// Register adds the flags to a command.
func (h *HolderFlags) Register(c *cobra.Command) {
	f := c.Flags()
	f.StringArrayVarP(&h.Disclose, "disclose", "d", nil, "`PATH` of a claim to show, such as team or 'roles[0]'; may be repeated")
	f.StringVar(&h.Audience, "audience", "", "the verifier's `NAME`, which the presentation is bound to")
	f.StringSliceVar(&h.Audiences, "audiences", nil, "`LIST` of all audiences of a batch, always in one order; each gets the member at its place")
	f.StringVar(&h.KeyFile, "key", "", "`FILE` with the holder's private key, if it is not beside the credential")
	GuessedFormatFlag(c, &h.Format)
}

// AddPaths takes the further words of "--disclose a b".
func (h *HolderFlags) AddPaths(words []string) error {
	if len(words) > 0 && len(h.Disclose) == 0 {
		return errors.New("there are too many arguments; put --disclose before the paths of claims")
	}
	h.Disclose = append(h.Disclose, words...)
	return nil
}

// HintAtCommas adds advice to an error that comes of "--disclose a,b".
func (h *HolderFlags) HintAtCommas(err error) error {
	isList := func(path string) bool { return strings.Contains(path, ",") && !strings.Contains(path, "[") }
	if option, ok := errors.AsType[*sdjwt.OptionError](err); ok && option.Option == "Disclose" && slices.ContainsFunc(h.Disclose, isList) {
		return hinted{err, "a comma is part of a path; repeat --disclose for each claim"}
	}
	return err
}
