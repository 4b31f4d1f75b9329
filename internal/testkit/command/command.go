// Package command runs programs such as kubectl and helm for tests.
package command

import (
	"cmp"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// A Command is a program with its arguments.
type Command struct {
	args  []string
	input string
}

// New returns a command that has not run.
func New(args ...string) Command { return Command{args: args} }

// With adds arguments.
func (c Command) With(args ...string) Command {
	return Command{slices.Concat(c.args, args), c.input}
}

// Input sets the standard input.
func (c Command) Input(text string) Command { return Command{c.args, text} }

// Try returns the standard output. An error quotes the standard error.
func (c Command) Try(args ...string) (string, error) {
	c = c.With(args...)
	var stderr strings.Builder
	process := exec.Command(c.args[0], c.args[1:]...)
	process.Stdin, process.Stderr = strings.NewReader(c.input), &stderr
	output, err := process.Output()
	if err != nil {
		err = &failure{c.args, err, stderr.String()}
	}
	return string(output), err
}

// Run returns the standard output, and ends the test if the command fails.
func (c Command) Run(t testing.TB, args ...string) string {
	t.Helper()
	output, err := c.Try(args...)
	if err != nil {
		t.Fatal(err, output)
	}
	return output
}

// Refused returns nil if the command fails and gives this reason.
func (c Command) Refused(reason string, args ...string) error {
	_, err := c.Try(args...)
	if failed := new(failure); errors.As(err, &failed) && strings.Contains(failed.stderr, reason) {
		return nil
	}
	return fmt.Errorf("want a refusal with %q, got: %w", reason, cmp.Or(err, fmt.Errorf("%q passed", args)))
}

type failure struct {
	args   []string
	exit   error
	stderr string
}

func (f *failure) Error() string {
	return fmt.Sprintf("%s: %v\n%s", strings.Join(f.args, " "), f.exit, f.stderr)
}
