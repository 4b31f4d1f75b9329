package cli

import (
	"crypto/tls"
	"errors"
	"net/http"
	"os"
	"path/filepath"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func sourceOf(args []string) string {
	if len(args) == 0 {
		return shell.StdinName
	}
	return args[0]
}

func isDir(name string) bool {
	info, err := os.Stat(name)
	return name != shell.StdinName && err == nil && info.IsDir()
}

// readToken returns the token in a file, or the credential in a folder.
func readToken(e *Env, name string) (string, error) {
	if isDir(name) {
		name = filepath.Join(name, mount.CredentialFile(0))
	}
	data, err := e.Read(name)
	if errors.Is(err, userfile.ErrTooLarge) {
		return "", sdjwt.LimitExceeded.Errorf("the token is past the limit of 1 MiB")
	}
	if err != nil {
		return "", err
	}
	return userfile.Token(data)
}

// openToken is readToken for a token that may be encrypted to the key in keyFile.
func openToken(e *Env, name, keyFile string) (string, error) {
	key, err := shell.Load(e, "--decrypt-key", keyFile, userfile.DecryptionKey)
	if err != nil {
		return "", err
	}
	token, err := readToken(e, name)
	switch {
	case err != nil || !sdjwt.IsEncrypted(token):
		return token, err
	case key == nil:
		return "", shell.Hint(sdjwt.Malformed.Errorf("the token is encrypted"), "give the verifier's private key with --decrypt-key")
	}
	return sdjwt.Decrypt(token, key)
}

// newTransport trusts the authorities in caFile, or else the system's.
func newTransport(e *Env, caFile string) (*http.Transport, error) {
	roots, err := shell.Load(e, "--ca-file", caFile, userfile.Authorities)
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
	return transport, err
}
