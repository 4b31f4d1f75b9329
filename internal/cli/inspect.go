package cli

import (
	"github.com/spf13/cobra"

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
presentation. Nothing is verified: anyone can write a token that says anything.`,
		Example: `  sdjwt inspect billing/credential
  sdjwt present billing --disclose team --audience https://payments.example | sdjwt inspect
  kubectl get secret billing -o jsonpath='{.data.credential}' | sdjwt inspect`,
		Args: cobra.MaximumNArgs(1), PreRunE: needs(),
		RunE: func(_ *cobra.Command, args []string) error { return i.run(sourceOf(args)) },
	}
	guessedFormatFlag(c, &i.format)
	decryptKeyFlag(c, &i.decryptKey)
	return c
}

func (i *inspect) run(source string) error {
	text, err := i.openToken(source, i.decryptKey)
	if err != nil {
		return err
	}
	format, note := i.format, ""
	if format == "" {
		format, note = sdjwt.GuessFormat(text), " (guessed)"
	}
	token, err := sdjwt.Parse(text, format)
	if err != nil {
		return err
	}
	outline, err := token.Outline()
	if err != nil {
		return err
	}
	t := &tree{now: i.Now(), colour: isTerminal(i.Stdout) && i.Getenv("NO_COLOR") == "" && i.Getenv("TERM") != "dumb"}
	return i.print(t.draw(outline, string(format)+note))
}
