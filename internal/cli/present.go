package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder/podfetch"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	outputToken          = "token"
	outputExecCredential = "exec-credential"
)

type present struct {
	*Env
	shell.HolderFlags
	nonce, jwksFile, encryptTo, output string
	envelope                           bool
}

func newPresent(env *Env) *cobra.Command {
	p := &present{Env: env, output: outputToken}
	c := &cobra.Command{
		Use:   "present [DIR|FILE] --disclose PATH...",
		Short: "Show some claims of a credential to a verifier",
		Long: `Make a presentation that shows the plain claims and those that you disclose.

DIR is a mounted Secret, or what issue wrote. The credential is first checked with
--jwks or the issuer.jwks beside it. With --audience the presentation is bound to
the holder's key, and is good for about a minute. If DIR is that of a credential with
the binding Pod, each run fetches a new one from the controller.`,
		Example: `  sdjwt present billing --disclose team --audience https://payments.example
  sdjwt present billing --disclose "roles[?@=='refund']" --audience https://payments.example --nonce 1234
  sdjwt present token.txt --key holder.pem --jwks issuer.jwks --disclose team --audience https://payments.example
  sdjwt present billing --disclose sub --audience https://cluster.example -o exec-credential`,
		PreRunE: shell.Needs(),
		RunE:    func(c *cobra.Command, args []string) error { return p.run(c.Context(), args) },
	}
	p.Register(c)
	f := c.Flags()
	f.StringVar(&p.nonce, "nonce", "", "the verifier's `NONCE` (default random)")
	f.StringVar(&p.jwksFile, "jwks", "", "`FILE` with the issuer's public keys")
	f.BoolVar(&p.envelope, "envelope", false, "bind with an envelope JWT, as drafts 02 and 06 allow")
	f.StringVar(&p.encryptTo, "encrypt-to", "", "`FILE` with the verifier's public key, to encrypt the presentation as a JWE")
	shell.ChoiceFlag(c, &p.output, "output", "o", []string{outputToken, outputExecCredential}, "what to print")
	return c
}

func (p *present) run(ctx context.Context, args []string) error {
	if err := cmp.Or(p.AddPaths(args[min(1, len(args)):]), p.checkFlags()); err != nil {
		return err
	}
	credential, holderKey, err := p.takeUp(ctx, sourceOf(args))
	if err != nil {
		return err
	}
	now := p.Now()
	options, err := p.bind(credential, holderKey, now)
	if err != nil {
		return err
	}
	token, err := credential.Present(options)
	if err != nil {
		return p.HintAtCommas(err)
	}
	if token, err = p.encrypt(token); err != nil {
		return err
	}
	if p.output == outputExecCredential {
		return p.PrintJSON(newExecCredential(token, credential.Claims(), now))
	}
	return p.Print(token)
}

func (p *present) checkFlags() error {
	bindsSomehow := p.nonce != "" || p.KeyFile != "" || p.envelope || len(p.Audiences) > 0 || p.output == outputExecCredential
	switch {
	case p.Audience == "" && bindsSomehow:
		return errors.New("--audience is required with --nonce, --key, --envelope, --audiences and -o exec-credential")
	case p.encryptTo != "" && p.output == outputExecCredential:
		return errors.New("the API server cannot open an encrypted token; leave out --encrypt-to")
	}
	return nil
}

// A keyLoader returns the holder's key, or nil. It is called only if the key is needed.
type keyLoader func() (*sdjwt.PrivateKey, error)

func (p *present) takeUp(ctx context.Context, source string) (*sdjwt.Credential, keyLoader, error) {
	if isDir(source) && podfetch.Recognises(source) {
		return p.fetch(ctx, source)
	}
	files, err := p.readFiles(source)
	if err != nil {
		return nil, nil, err
	}
	credential, err := p.receive(files, p.Now())
	return credential, func() (*sdjwt.PrivateKey, error) {
		return loadOr(p.Env, "--key", p.KeyFile, files.HolderKey, userfile.PrivateKey)
	}, err
}

func (p *present) fetch(ctx context.Context, dir string) (*sdjwt.Credential, keyLoader, error) {
	if p.KeyFile != "" {
		return nil, nil, podfetch.ErrOwnKey
	}
	fetched, err := podfetch.FetchPatiently(ctx, dir, p.Now, func(why error) { p.Say("waiting for the pod's credential: %v", why) })
	if err != nil {
		return nil, nil, Failure{Err: err}
	}
	credential := fetched.Credential
	if p.jwksFile != "" {
		credential, err = p.receive(mount.Files{Credential: []byte(fetched.Token)}, p.Now())
	}
	return credential, func() (*sdjwt.PrivateKey, error) { return fetched.Key, nil }, err
}

// readFiles finds the key and the issuer's keys beside a file that is named as in a Secret.
func (p *present) readFiles(source string) (mount.Files, error) {
	member, inMount := mount.MemberOf(filepath.Base(source))
	switch {
	case isDir(source):
		files, err := holder.Read(source, p.Audience, p.Audiences)
		if err == nil && files.InBatch && len(p.Audiences) == 0 {
			p.Say("warning: this is a batch, and without --audiences every verifier sees its first member")
		}
		return files, err
	case len(p.Audiences) > 0:
		return mount.Files{}, errors.New("--audiences picks from a batch; name its folder, not a file")
	case inMount:
		return mount.Read(filepath.Dir(source), member)
	}
	token, err := readToken(p.Env, source)
	return mount.Files{Credential: []byte(token)}, err
}

func (p *present) receive(files mount.Files, now time.Time) (*sdjwt.Credential, error) {
	keys, err := loadOr(p.Env, "--jwks", p.jwksFile, files.IssuerKeys, func(data []byte) (sdjwt.KeySet, error) {
		file, err := readIssuerKeys(data, now)
		return file.Keys, err
	})
	if err != nil {
		return nil, err
	}
	token, err := userfile.Token(files.Credential)
	if err != nil {
		return nil, err
	}
	if keys == nil {
		p.Say("warning: the credential's signature and dates are not checked; give the issuer's keys with --jwks")
	}
	return holder.Receive(token, p.Format, keys, now)
}

// loadOr is load, with a file from beside the credential as the default.
func loadOr[T any](e *Env, flag, name string, beside []byte, parse func([]byte) (T, error)) (T, error) {
	if name != "" || beside == nil {
		return shell.Load(e, flag, name, parse)
	}
	value, err := parse(beside)
	if err != nil {
		err = fmt.Errorf("the file beside the credential that stands for %s: %w", flag, err)
	}
	return value, err
}

func (p *present) bind(credential *sdjwt.Credential, holderKey keyLoader, now time.Time) (sdjwt.PresentOptions, error) {
	o := sdjwt.PresentOptions{Disclose: p.Disclose}
	switch bound := credential.Holder() != nil; {
	case !bound && p.envelope:
		return o, errors.New("--envelope needs a credential that is bound to a holder key")
	case !bound && p.Audience != "":
		p.Say("warning: the credential is bound to no holder key, so the presentation has no audience or nonce, and whoever sees it can use it")
		return o, nil
	case !bound:
		return o, nil
	case p.Audience == "":
		p.Say("warning: without --audience the presentation has no key binding, which most verifiers require")
		return o, nil
	}
	key, err := holderKey()
	switch {
	case err != nil:
		return o, err
	case key == nil:
		return o, errors.New("the credential is bound to a holder key; give it with --key")
	}
	o.Key, o.Audience, o.Nonce, o.Now, o.Envelope = key, p.Audience, p.nonce, now, p.envelope
	return o, holder.CheckKey(credential, key)
}

func (p *present) encrypt(token string) (string, error) {
	if p.encryptTo == "" {
		return token, nil
	}
	return shell.Load(p.Env, "--encrypt-to", p.encryptTo, func(data []byte) (string, error) {
		key, err := userfile.EncryptionKey(data)
		if err != nil {
			return "", err
		}
		return sdjwt.Encrypt(token, key)
	})
}

// An execCredential is what kubectl reads from a credential plugin.
type execCredential struct {
	APIVersion string `json:"apiVersion"`
	Kind       string `json:"kind"`
	Status     struct {
		Token               string    `json:"token"`
		ExpirationTimestamp time.Time `json:"expirationTimestamp"`
	} `json:"status"`
}

// execLifetime makes kubectl ask again while the last request with the old token
// still has time to arrive.
const execLifetime = sdjwt.DefaultMaxAge * 3 / 4

func newExecCredential(token string, claims sdjwt.Claims, now time.Time) execCredential {
	until := now.Add(execLifetime).Unix()
	number, _ := claims["exp"].(json.Number)
	if exp, err := number.Int64(); err == nil {
		until = min(until, max(exp, 0))
	}
	c := execCredential{APIVersion: "client.authentication.k8s.io/v1", Kind: "ExecCredential"}
	c.Status.Token, c.Status.ExpirationTimestamp = token, time.Unix(until, 0).UTC()
	return c
}
