package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/salvage"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

type inspect struct {
	*Env
	format     sdjwt.Format
	decryptKey string
}

func newInspect(env *Env) *cobra.Command {
	i := &inspect{Env: env}
	c := &cobra.Command{
		Use:   "inspect [FILE]",
		Short: "Show what a token holds, without verifying it",
		Long: `Draw a tree of what is plain, disclosed and withheld in a credential or a
presentation, or what a status list holds. A token that breaks the rules is drawn as
far as it can be decoded, with a list of its problems, and the exit code is still 0.

Nothing is verified: anyone can write a token that says anything.`,
		Example: `  sdjwt inspect billing/credential
  sdjwt present billing --disclose team --audience https://payments.example | sdjwt inspect
  kubectl get secret billing -o jsonpath='{.data.credential}' | sdjwt inspect`,
		Args: cobra.MaximumNArgs(1), PreRunE: shell.Needs(),
		RunE: func(_ *cobra.Command, args []string) error { return i.run(sourceOf(args)) },
	}
	shell.GuessedFormatFlag(c, &i.format)
	decryptKeyFlag(c, &i.decryptKey)
	return c
}

func (i *inspect) run(source string) error {
	text, unclean := openToken(i.Env, source, i.decryptKey)
	if damaged, ok := errors.AsType[*userfile.Damaged](unclean); ok {
		text = damaged.Text
	} else if unclean != nil {
		return unclean
	}
	s := shapeOf(text)
	if s == nil {
		_, err := sdjwt.Parse(text, cmp.Or(i.format, sdjwt.FormatSDJWT))
		return cmp.Or(unclean, err)
	}

	r := &report{Outline: s.Outline, loose: describeLoose(s.Loose)}
	r.add(unclean)
	if s.hasTyp(typStatusList) {
		i.examineList(r, text)
	} else {
		i.examine(r, s)
	}
	if leaf := salvage.Leaf(s.Header); leaf != nil {
		r.leaf = describeLeaf(leaf, i.Now())
		if i.Now().Before(leaf.NotBefore) || i.Now().After(leaf.NotAfter) {
			r.add(sdjwt.UntrustedIssuer.Errorf("the x5c leaf is outside its dates"))
		}
	}
	t := &tree{now: i.Now(), colour: shell.IsTerminal(i.Stdout) && i.Getenv("NO_COLOR") == "" && i.Getenv("TERM") != "dumb"}
	return i.Print(t.draw(r))
}

func (r *report) add(problems ...error) {
	for _, problem := range problems {
		if problem != nil {
			r.problems = append(r.problems, problem.Error())
		}
	}
}

// examine holds a credential or a presentation to the rules of its format.
func (i *inspect) examine(r *report, s *shape) {
	format, guessed := i.format, ""
	if format == "" {
		format, guessed = s.likelyFormat(), " (guessed)"
	}
	r.kind = fmt.Sprintf("Format %s%s, %s serialization", format, guessed, strings.ToLower(string(s.Serialization)))

	token, err := sdjwt.Parse(s.text, format)
	switch {
	case format == sdjwt.FormatJWT:
	case s.lacksTilde() && err == nil:
		r.notes = append(r.notes, fmt.Sprintf("it has no final ~, which the format %s allows and RFC 9901 does not", format))
	case s.lacksTilde():
		r.add(sdjwt.Malformed.Errorf("it has no final ~, so it may have been cut short"))
		token, err = sdjwt.Parse(s.text+"~", format)
	}
	r.add(err)
	if err == nil {
		r.add(token.Faults(holder.Window(i.Now(), 0, clockSkew))...)
	}
	if s.lacksHashName() && format != sdjwt.FormatDraft02 { // where it is a fault
		r.notes = append(r.notes, "it has no _sd_alg, so its digests are taken to be sha-256")
	}
}

func (i *inspect) examineList(r *report, text string) {
	r.kind = "A status list, not a credential"
	list, err := statuslist.ParseUnverified(text)
	if err != nil {
		r.add(err)
		return
	}
	r.statuses = describeList(list.List)
	if list.URI == "" {
		r.add(sdjwt.StatusUnknown.Errorf("the status list has no sub, which must be its address"))
	}
	r.add(list.CheckTime(holder.Window(i.Now(), 0, clockSkew)))
}
