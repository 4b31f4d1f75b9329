// Package shell is what the commands of sdjwt and sdjwt-sidecar share: their streams, exit
// codes, input files and flags. It links nothing of Kubernetes.
//
// Start at [Env.Run].
package shell

import (
	"context"
	"errors"
	"fmt"
	"io"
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

// A hinted error has a line of advice.
type hinted struct {
	error
	hint string
}

func (h hinted) Unwrap() error { return h.error }

// Hint adds a line of advice to an error.
func Hint(err error, hint string) error { return hinted{err, hint} }

// Run runs the subcommand of root that Args name, and returns the exit code.
func (e *Env) Run(ctx context.Context, root *cobra.Command) int {
	root.Version, root.SilenceErrors, root.SilenceUsage = version.String(), true, true
	root.SetFlagErrorFunc(func(c *cobra.Command, err error) error {
		return hinted{err, fmt.Sprintf("see %s --help", c.CommandPath())}
	})
	root.Args, root.SuggestionsMinimumDistance = unknownCommand, 2
	root.RunE = func(c *cobra.Command, _ []string) error { return c.Help() }
	root.SetArgs(append([]string{}, e.Args[1:]...))
	root.SetIn(e.Stdin)
	root.SetOut(e.Stdout)
	root.SetErr(e.Stderr)
	if err := root.ExecuteContext(ctx); err != nil {
		return e.report(err)
	}
	return 0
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
	e.Say("%s", message)
	if h, ok := errors.AsType[hinted](err); ok {
		e.Say("hint: %s", h.hint)
	}
	return code
}

// Say writes one line for the person, apart from the result.
func (e *Env) Say(format string, args ...any) {
	fmt.Fprintln(e.Stderr, "sdjwt:", terminal.Escape(fmt.Sprintf(format, args...)))
}

// Print writes the result.
func (e *Env) Print(text string) error {
	if _, err := fmt.Fprintln(e.Stdout, text); err != nil {
		return Failure{err}
	}
	return nil
}

// PrintJSON writes the result as JSON.
func (e *Env) PrintJSON(value any) error {
	text, err := terminal.JSON(value, "  ")
	if err != nil {
		return Failure{err}
	}
	return e.Print(text)
}
