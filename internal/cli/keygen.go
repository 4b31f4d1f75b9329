package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var algorithms = []sdjwt.Algorithm{
	sdjwt.ES256, sdjwt.ES384, sdjwt.ES512, sdjwt.EdDSA, sdjwt.Ed25519,
	sdjwt.PS256, sdjwt.PS384, sdjwt.PS512, sdjwt.RS256, sdjwt.RS384, sdjwt.RS512,
}

type keygen struct {
	*Env
	algorithm   sdjwt.Algorithm
	out, public string
	force       bool
}

func newKeygen(env *Env) *cobra.Command {
	k := &keygen{Env: env, algorithm: sdjwt.ES256}
	c := &cobra.Command{
		Use:   "keygen",
		Short: "Make a private key",
		Long:  "Make a private key, and write it as a JWK to standard output or to a file with mode 0600.",
		Example: `  sdjwt keygen --out issuer.jwk
  sdjwt keygen --algorithm Ed25519 --out issuer.jwk --public-out issuer.jwks`,
		Args: cobra.NoArgs, PreRunE: shell.Needs(), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(*cobra.Command, []string) error { return k.run() },
	}
	shell.ChoiceFlag(c, &k.algorithm, "algorithm", "", algorithms, "what the key signs with")
	c.Flags().StringVarP(&k.out, "out", "o", shell.StdinName, "`FILE` for the private key")
	c.Flags().StringVar(&k.public, "public-out", "", "`FILE` for the public key, as a JWKS")
	c.Flags().BoolVar(&k.force, "force", false, "replace files that exist")
	return c
}

func (k *keygen) run() error {
	if k.public == shell.StdinName || filepath.Clean(k.public) == filepath.Clean(k.out) {
		return errors.New("--public-out needs a file of its own")
	}
	key, err := sdjwt.GenerateKey(k.algorithm)
	if err != nil {
		return Failure{Err: err}
	}
	private, err := key.JWK()
	public, publicErr := sdjwt.KeySet{key.Public()}.MarshalJSON()
	if err := errors.Join(err, publicErr); err != nil {
		return Failure{Err: err}
	}
	var files []userfile.File
	if k.public != "" {
		files = append(files, userfile.File{Path: k.public, Data: append(public, '\n'), Public: true})
	}
	if k.out != shell.StdinName {
		return write(append(files, userfile.File{Path: k.out, Data: append(private, '\n')}), k.force)
	}
	if err := write(files, k.force); err != nil {
		return err
	}
	if err := k.protectStdout(); err != nil {
		return Failure{Err: fmt.Errorf("others could read the key, so use --out: %w", err)}
	}
	return k.Print(string(private))
}

// protectStdout gives mode 0600 to a file that the shell made.
func (k *keygen) protectStdout() error {
	if file, ok := k.Stdout.(*os.File); ok {
		if info, _ := file.Stat(); info != nil && info.Mode().IsRegular() && info.Mode().Perm()&0o077 != 0 {
			return file.Chmod(0o600)
		}
	}
	return nil
}

func write(files []userfile.File, force bool) error {
	switch err := userfile.Write(files, force); {
	case errors.Is(err, fs.ErrExist):
		return fmt.Errorf("%w, so nothing was written; choose another place, or add --force", err)
	case err != nil:
		return Failure{Err: err}
	}
	return nil
}
