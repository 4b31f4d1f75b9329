// Package cli is the sdjwt command. It plays every role, so it may import them all.
//
// Start at [Run]; each subcommand has a file of its name. kubecli has those that need
// a cluster, manifest and userfile read what people hand in, salvage decodes broken
// tokens for inspect, and terminal prints.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/terminal"
	"github.com/sdjwt-operator/sdjwt-operator/internal/version"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Exit codes.
const (
	exitFailed    = 1 // a token was refused, or the work could not be done
	exitWrongCall = 2
)

// An Env is the world of one run.
type Env struct {
	// Args start with the program's name.
	Args           []string
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	Getenv         func(string) string
	Now            func() time.Time
}

// A Failure is an error of a call that was right. Any other error, unless it
// refuses a token, counts as a wrong call.
type Failure struct{ Err error }

func (f Failure) Error() string { return f.Err.Error() }
func (f Failure) Unwrap() error { return f.Err }

// Run runs the command with more subcommands beside its own, and returns the exit code.
func Run(ctx context.Context, env Env, more ...*cobra.Command) int {
	root := newRoot(&env, more)
	root.SetArgs(append([]string{}, env.Args[1:]...))
	root.SetIn(env.Stdin)
	root.SetOut(env.Stdout)
	root.SetErr(env.Stderr)
	if err := root.ExecuteContext(ctx); err != nil {
		return env.report(err)
	}
	return 0
}

func newRoot(env *Env, more []*cobra.Command) *cobra.Command {
	root := &cobra.Command{
		Use:   "sdjwt",
		Short: "Issue, present, verify and inspect SD-JWTs",
		Long: `Issue, present, verify and inspect SD-JWTs (RFC 9901).

No file, or -, means standard input. The exit code is 1 if a token is refused or
the work fails, and 2 if the call is wrong.`,
		Example: `  sdjwt keygen --out issuer.jwk
  sdjwt issue -f credential.yaml --key issuer.jwk --issuer https://issuer.example --out billing
  sdjwt present billing --disclose team --audience https://payments.example --nonce 1234 > presentation
  sdjwt verify presentation --jwks billing/issuer.jwks --audience https://payments.example --nonce 1234`,
		Version:       version.String(),
		SilenceErrors: true, SilenceUsage: true,
	}
	if strings.HasPrefix(filepath.Base(env.Args[0]), "kubectl-") {
		root.Annotations = map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl sdjwt"}
	}
	root.SetFlagErrorFunc(func(c *cobra.Command, err error) error {
		return hinted{err, fmt.Sprintf("see %s --help", c.CommandPath())}
	})
	root.AddCommand(newKeygen(env), newIssue(env), newPresent(env), newVerify(env), newInspect(env), newDiscovery(env), newProxy(env), newGuard(env))
	root.AddCommand(more...)
	root.Args, root.SuggestionsMinimumDistance = unknownCommand, 2
	root.RunE = func(c *cobra.Command, _ []string) error { return c.Help() }
	return root
}

func unknownCommand(c *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	hint := fmt.Sprintf("see %s --help", c.CommandPath())
	if similar := c.SuggestionsFor(args[0]); len(similar) > 0 {
		hint = "did you mean " + strings.Join(similar, " or ") + "?"
	}
	return hinted{fmt.Errorf("unknown command %q", args[0]), hint}
}

// A hinted error has a line of advice.
type hinted struct {
	error
	hint string
}

func (h hinted) Unwrap() error { return h.error }

var flagOfOption = map[string]string{
	"Disclose": "--disclose", "Key": "--key", "Audience": "--audience", "Envelope": "--envelope", "Format": "--format",
}

func (e *Env) report(err error) int {
	message, code := err.Error(), exitWrongCall
	_, refused := errors.AsType[sdjwt.Reason](err)
	_, failed := errors.AsType[Failure](err)
	if option, ok := errors.AsType[*sdjwt.OptionError](err); ok {
		if flag, known := flagOfOption[option.Option]; known {
			message = flag + ": " + option.Message
		}
	} else if refused || failed {
		code = exitFailed
	}
	e.say("%s", message)
	if h, ok := errors.AsType[hinted](err); ok {
		e.say("hint: %s", h.hint)
	}
	return code
}

// say writes one line for the person, apart from the result.
func (e *Env) say(format string, args ...any) {
	fmt.Fprintln(e.Stderr, "sdjwt:", terminal.Escape(fmt.Sprintf(format, args...)))
}

// print writes the result.
func (e *Env) print(text string) error {
	if _, err := fmt.Fprintln(e.Stdout, text); err != nil {
		return Failure{err}
	}
	return nil
}

func (e *Env) printJSON(value any) error {
	text, err := terminal.JSON(value, "  ")
	if err != nil {
		return Failure{err}
	}
	return e.print(text)
}
