// Package injectcli is sdjwt inject, which adds the sidecars to manifests in files.
package injectcli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/inject"
)

type command struct {
	*shell.Env
	settings inject.Settings
}

// Command returns sdjwt inject.
func Command(env *shell.Env) *cobra.Command {
	i := &command{Env: env}
	c := &cobra.Command{
		Use:   "inject FILE... --image IMAGE",
		Short: "Add the proxy and the guard to the labelled pods of manifests",
		Long: `Do what the injection webhook does, to Pods and to the templates of workloads that have the
label sdjwt.dev/credential or sdjwt.dev/guard. All documents go to standard output, the
others as they were. Sidecars from an earlier run are brought up to date.`,
		Example: `  kustomize build . | sdjwt inject --image registry.example.com/sdjwt-operator:0.1.0 > shop.yaml`,
		PreRunE: shell.Needs("image"),
		RunE:    func(_ *cobra.Command, files []string) error { return i.run(files) },
	}
	i.settings.AddFlags(c.Flags(), "")
	c.Flags().StringVar(&i.settings.IssuanceURL, "issuance-url", inject.DefaultIssuanceURL, "`URL` at which pods fetch their own credentials, or empty for none")
	return c
}

// run prints nothing unless all is well, so that a pipe to kubectl applies all or none.
func (i *command) run(files []string) error {
	if err := i.settings.Validate(); err != nil {
		return err
	}
	if len(files) == 0 {
		files = []string{"-"}
	}
	var output strings.Builder
	for _, file := range files {
		text, err := i.rewrite(file)
		if err != nil {
			return fmt.Errorf("%s: %w", file, err)
		}
		if len(files) > 1 && !strings.HasPrefix(text, marker) {
			output.WriteString(marker + "\n")
		}
		output.WriteString(withLineEnd(text))
	}
	return i.Print(strings.TrimSuffix(output.String(), "\n"))
}

func (i *command) rewrite(file string) (string, error) {
	data, err := i.Read(file)
	if err != nil {
		return "", err
	}
	text, err := userfile.Text(data)
	if err != nil {
		return "", err
	}
	var output strings.Builder
	for _, d := range split(userfile.Unfence(text)) {
		body, warnings, err := d.injected(i.settings)
		if err != nil {
			return "", fmt.Errorf("the document at line %d: %w", d.line, err)
		}
		for _, warning := range warnings {
			i.Say("warning: %s:%d: %s", file, d.line, warning)
		}
		output.WriteString(d.separator + body)
	}
	return output.String(), nil
}

func withLineEnd(text string) string { return strings.TrimSuffix(text, "\n") + "\n" }
