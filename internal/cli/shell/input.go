package shell

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"

	"golang.org/x/term"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
)

// StdinName stands for standard input.
const StdinName = "-"

// IsTerminal reports whether a stream is one that a person reads or types in.
func IsTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Read returns a file, or standard input.
func (e *Env) Read(name string) ([]byte, error) {
	if name == StdinName {
		return e.readStdin()
	}
	file, err := os.Open(name)
	if err != nil {
		return nil, withoutSecret(name, err)
	}
	defer file.Close()
	return userfile.ReadAll(file)
}

// withoutSecret keeps a token or a key that was given as a file's name out of logs.
func withoutSecret(name string, err error) error {
	if path, ok := errors.AsType[*fs.PathError](err); ok && looksPasted(name) {
		return fmt.Errorf("this looks like a token or a key, not a file's name (%w); put it in a file or on standard input", path.Err)
	}
	return err
}

func looksPasted(name string) bool {
	_, notToken := userfile.Token([]byte(name))
	return len(name) > 100 && notToken == nil || pastedText.MatchString(name)
}

// pastedText matches a key that is too damaged to parse too: PEM, JSON, or either in
// base64.
var pastedText = regexp.MustCompile(`-----|[{"\n]|\\n|[A-Za-z0-9+_=-]{64}|^[A-Za-z0-9+/=\s]{160,}$|^(LS0t|ey[JA]|ewo)`)

type spentReader struct{}

func (spentReader) Read([]byte) (int, error) {
	return 0, errors.New("standard input can give only one of the inputs; name a file for the others")
}

func (e *Env) readStdin() ([]byte, error) {
	var stdin io.Reader
	stdin, e.Stdin = e.Stdin, spentReader{}
	if IsTerminal(stdin) {
		e.Say("reading standard input; end it with Ctrl-D")
	}
	return userfile.ReadAll(stdin)
}

// Load reads and parses the file that a flag names. With no name it returns the zero value.
func Load[T any](e *Env, flag, name string, parse func([]byte) (T, error)) (value T, err error) {
	if name == "" {
		return value, nil
	}
	data, err := e.Read(name)
	if err != nil {
		return value, fmt.Errorf("%s: %w", flag, err)
	}
	if value, err = parse(data); err != nil {
		return value, fmt.Errorf("%s %s: %w", flag, name, err)
	}
	return value, nil
}
