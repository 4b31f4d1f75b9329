package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/manifest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/terminal"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

type issue struct {
	*Env
	file, keyFile, issuer, out, name, namespace string
	format                                      sdjwt.Format
	force                                       bool
}

func newIssue(env *Env) *cobra.Command {
	i := &issue{Env: env}
	c := &cobra.Command{
		Use:   "issue -f FILE --key FILE --issuer URL --out DIR",
		Short: "Sign an SDCredential without a cluster",
		Long: `Sign the SDCredential in a manifest, and write the files that its Secret would hold.

Secrets and ConfigMaps in the same file serve claimsFrom. If its IssuerKey is there
too, that gives the format, typ, issuer, algorithm and maxDuration. The credential
has no status entry, so it cannot be revoked, and nothing renews it.`,
		Example: `  sdjwt issue -f credential.yaml --key issuer.jwk --issuer https://issuer.example --out billing
  sdjwt issue -f all.yaml --name billing --key tls.key --issuer https://issuer.example --format w3c-vc --out billing --force`,
		Args: cobra.NoArgs, PreRunE: shell.Needs("key", "out"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(*cobra.Command, []string) error { return i.run() },
	}
	f := c.Flags()
	f.StringVarP(&i.file, "filename", "f", shell.StdinName, "`FILE` with the manifest, in YAML or JSON")
	f.StringVar(&i.keyFile, "key", "", "`FILE` with the issuer's private key: a JWK or PEM")
	f.StringVar(&i.issuer, "issuer", "", "the iss claim, a `URL` or a DID (default the IssuerKey's)")
	shell.ChoiceFlag(c, &i.format, "format", "", shell.Formats, "the format, by default the IssuerKey's or else the first of")
	f.StringVar(&i.out, "out", "", "`DIR` to write the files to")
	f.StringVar(&i.name, "name", "", "`NAME` or NAMESPACE/NAME of the SDCredential, if the manifest has several")
	f.StringVarP(&i.namespace, "namespace", "n", "default", "`NAMESPACE` of the objects that name none")
	f.BoolVar(&i.force, "force", false, "replace a credential that is in DIR")
	_ = c.MarkFlagDirname("out") // the flag exists
	return c
}

func (i *issue) run() error {
	key, err := shell.Load(i.Env, "--key", i.keyFile, userfile.PrivateKey)
	if err != nil {
		return err
	}
	input, err := shell.Load(i.Env, "-f", i.file, func(data []byte) (*manifest.Input, error) {
		return manifest.Read(data, i.name, i.namespace)
	})
	if err != nil {
		return err
	}
	issuer, err := i.issuerOf(input.IssuerKey)
	if err := cmp.Or(err, checkState(input.Credential.Spec.State), useAlgorithm(key, input.IssuerKey.Algorithm)); err != nil {
		return err
	}
	request, err := issuance.NewRequest(input.Credential, issuer, input.Source)
	if err != nil {
		return err
	}
	now := i.Now()
	entries, err := request.Sign(key, sdjwt.KeySet{key.Public()}, now, nil)
	if err != nil {
		return err
	}
	if err := i.save(entries, request.BatchSize); err != nil {
		return err
	}
	_, expiry := request.Validity(now)
	i.Say("wrote %s to %s; it expires %s, and cannot be revoked", issuer.Format, i.out, terminal.When(expiry, now))
	return nil
}

func checkState(state v1alpha1.State) error {
	switch state {
	case "", v1alpha1.StateActive:
		return nil
	case v1alpha1.StateSuspended, v1alpha1.StateRevoked:
		return fmt.Errorf("spec.state is %s, but a credential from here has no status list and would be valid; set the state to Active to sign it", state)
	}
	return fmt.Errorf("spec.state: %q is unknown; use Active", state)
}

// issuerOf lets the flags outrank the IssuerKey.
func (i *issue) issuerOf(spec v1alpha1.IssuerKeySpec) (issuance.Issuer, error) {
	declared := sdjwt.Format(cmp.Or(spec.Format, v1alpha1.DefaultFormat))
	issuer := issuance.Issuer{Name: cmp.Or(i.issuer, spec.Issuer), Format: cmp.Or(i.format, declared)}
	if spec.Holders == v1alpha1.HoldersPods {
		return issuer, errors.New("the IssuerKey has holders: Pods, so it signs only for pods that prove who they are to the controller; use another key")
	}
	if issuer.Format == declared || spec.Format == "" {
		issuer.Typ = spec.Typ
	}
	var err error
	if issuer.MaxDuration, err = spec.MaxDuration.Or(0); err != nil {
		return issuer, fmt.Errorf("the IssuerKey's spec.maxDuration: %w", err)
	}
	if issuer.Name == "" {
		return issuer, errors.New("--issuer is required, unless an IssuerKey in the manifest has spec.issuer")
	}
	return issuer, nil
}

func useAlgorithm(key *sdjwt.PrivateKey, algorithm string) error {
	if algorithm == "" {
		return nil
	}
	if _, err := sdjwt.NewPrivateKey(key.Signer, sdjwt.Algorithm(algorithm)); err != nil {
		return fmt.Errorf("the IssuerKey's spec.algorithm is %s: %w", algorithm, err)
	}
	key.Algorithm = sdjwt.Algorithm(algorithm)
	return nil
}

func (i *issue) save(entries map[string][]byte, batchSize int) error {
	if err := os.MkdirAll(i.out, 0o700); err != nil {
		return Failure{Err: err}
	}
	var files []userfile.File
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		files = append(files, userfile.File{Path: filepath.Join(i.out, name), Data: entries[name], Public: name == mount.IssuerKeysFile})
	}
	leftovers := i.membersFrom(batchSize)
	touched := slices.Clone(leftovers)
	for _, file := range files {
		touched = append(touched, file.Path)
	}
	if err := i.checkInputsSurvive(touched); err != nil {
		return err
	}
	if err := write(files, i.force); err != nil || !i.force {
		return err
	}
	for _, path := range leftovers {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return Failure{Err: err}
		}
	}
	return nil
}

// checkInputsSurvive keeps --force from writing over the signing key or the manifest.
func (i *issue) checkInputsSurvive(touched []string) error {
	for _, name := range []string{i.keyFile, i.file} {
		input, _ := os.Stat(name)
		for _, path := range touched {
			if output, _ := os.Stat(path); input != nil && output != nil && os.SameFile(input, output) {
				return fmt.Errorf("--out would write over %s; choose another folder", name)
			}
		}
	}
	return nil
}

// membersFrom returns the files that are left of a larger batch, which would pass for
// a part of the new one.
func (i *issue) membersFrom(first int) (paths []string) {
	for member := first; ; member++ {
		credential := filepath.Join(i.out, mount.CredentialFile(member))
		if _, err := os.Lstat(credential); err != nil {
			return paths
		}
		paths = append(paths, credential, filepath.Join(i.out, mount.HolderKeyFile(member)))
	}
}
