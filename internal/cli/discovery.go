package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/manifest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/oidc"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

type discovery struct {
	*Env
	file, out string
}

func newDiscovery(env *Env) *cobra.Command {
	d := &discovery{Env: env}
	c := &cobra.Command{
		Use:   "discovery [-f FILE] --out DIR",
		Short: "Write the OpenID Connect discovery files of an IssuerKey",
		Long: `Write .well-known/openid-configuration and .well-known/jwks.json for an IssuerKey
of the format jwt, as kubectl get prints it. Serve DIR at the key's issuer URL.

Earlier files are replaced. Run it again whenever the key's status.jwks changes, and
before the key's rotation.publishAhead has passed.`,
		Example: `  kubectl get issuerkey cloud -n platform -o yaml | sdjwt discovery --out public`,
		Args:    cobra.NoArgs, PreRunE: shell.Needs("out"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(*cobra.Command, []string) error { return d.run() },
	}
	c.Flags().StringVarP(&d.file, "filename", "f", shell.StdinName, "`FILE` with the IssuerKey and its status, in YAML or JSON")
	c.Flags().StringVar(&d.out, "out", "", "`DIR` to write the files to")
	_ = c.MarkFlagDirname("out") // the flag exists
	return c
}

func (d *discovery) run() error {
	status, err := shell.Load(d.Env, "-f", d.file, readPublishedKey)
	if err != nil {
		return err
	}
	var keys sdjwt.KeySet
	jwks, _ := json.Marshal(status.JWKS) // it was read from JSON
	if err := keys.UnmarshalJSON(jwks); err != nil {
		return fmt.Errorf("the IssuerKey's status.jwks: %w", err)
	}
	documents, err := oidc.Documents(status.Issuer, keys)
	if err != nil {
		return err
	}
	var files []userfile.File
	for _, path := range []string{oidc.KeysPath, oidc.ConfigurationPath} {
		files = append(files, userfile.File{Path: filepath.Join(d.out, filepath.FromSlash(path)), Data: documents[path], Public: true})
	}
	if err := os.MkdirAll(filepath.Dir(files[0].Path), 0o755); err != nil {
		return Failure{Err: err}
	}
	if err := write(files, true); err != nil {
		return err
	}
	d.Say("wrote %s and %s; serve %s at %s, as application/json", files[1].Path, files[0].Path, d.out, status.Issuer)
	return nil
}

func readPublishedKey(data []byte) (*v1alpha1.IssuerKeyStatus, error) {
	objects, err := manifest.Objects(data, "default")
	if err != nil {
		return nil, err
	}
	objects = slices.DeleteFunc(objects, func(o manifest.Object) bool { return o.Kind != "IssuerKey" })
	if len(objects) != 1 {
		return nil, fmt.Errorf("it holds %d IssuerKeys; give one, from kubectl get issuerkey NAME -o yaml", len(objects))
	}
	var key v1alpha1.IssuerKey
	switch err := objects[0].Decode(&key); {
	case err != nil:
		return nil, err
	case sdjwt.Format(key.Spec.Format) != sdjwt.FormatJWT:
		return nil, errors.New("the IssuerKey's format is not jwt, and a service would take the signed part of its SD-JWTs for a token; create a key with format: jwt")
	case key.Status.Issuer == "" || key.Status.JWKS == nil:
		return nil, errors.New("the IssuerKey's status has no keys; once it is ready, take it from kubectl get issuerkey NAME -o yaml")
	}
	return &key.Status, nil
}
