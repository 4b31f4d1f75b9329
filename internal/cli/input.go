package cli

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"

	"golang.org/x/term"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const stdinName = "-"

func sourceOf(args []string) string {
	if len(args) == 0 {
		return stdinName
	}
	return args[0]
}

func isTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

func isDir(name string) bool {
	info, err := os.Stat(name)
	return name != stdinName && err == nil && info.IsDir()
}

// read returns a file, or standard input.
func (e *Env) read(name string) ([]byte, error) {
	if name == stdinName {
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
	if isTerminal(stdin) {
		e.say("reading standard input; end it with Ctrl-D")
	}
	return userfile.ReadAll(stdin)
}

// load reads and parses the file that a flag names. With no name it returns the zero value.
func load[T any](e *Env, flag, name string, parse func([]byte) (T, error)) (value T, err error) {
	if name == "" {
		return value, nil
	}
	data, err := e.read(name)
	if err != nil {
		return value, fmt.Errorf("%s: %w", flag, err)
	}
	if value, err = parse(data); err != nil {
		return value, fmt.Errorf("%s %s: %w", flag, name, err)
	}
	return value, nil
}

// readToken returns the token in a file, or the credential in a folder.
func (e *Env) readToken(name string) (string, error) {
	if isDir(name) {
		name = filepath.Join(name, mount.CredentialFile(0))
	}
	data, err := e.read(name)
	if errors.Is(err, userfile.ErrTooLarge) {
		return "", sdjwt.LimitExceeded.Errorf("the token is past the limit of 1 MiB")
	}
	if err != nil {
		return "", err
	}
	return userfile.Token(data)
}

// openToken is readToken for a token that may be encrypted to the key in keyFile.
func (e *Env) openToken(name, keyFile string) (string, error) {
	key, err := load(e, "--decrypt-key", keyFile, userfile.DecryptionKey)
	if err != nil {
		return "", err
	}
	token, err := e.readToken(name)
	switch {
	case err != nil || !sdjwt.IsEncrypted(token):
		return token, err
	case key == nil:
		return "", hinted{sdjwt.Malformed.Errorf("the token is encrypted"), "give the verifier's private key with --decrypt-key"}
	}
	return sdjwt.Decrypt(token, key)
}

// newTransport trusts the authorities in caFile, or else the system's.
func (e *Env) newTransport(caFile string) (*http.Transport, error) {
	roots, err := load(e, "--ca-file", caFile, userfile.Authorities)
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
	return transport, err
}
