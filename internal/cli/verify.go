package cli

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// clockSkew is how far ahead of ours the clock that dated a fresh token may be.
const clockSkew = 30 * time.Second

type verify struct {
	*Env
	issuerFlags
	format                       sdjwt.Format
	decryptKey, listFile, caFile string
	audience, nonce              string
	typ                          []string
	noKeyBinding, noStatus       bool
	at                           instant
	leeway, maxAge, maxStatusAge duration
}

func newVerify(env *Env) *cobra.Command {
	v := &verify{Env: env, format: sdjwt.FormatVC, maxAge: duration(sdjwt.DefaultMaxAge)}
	c := &cobra.Command{
		Use:   "verify [FILE] (--issuer ID | --jwks FILE | --ca-bundle FILE) (--audience NAME --nonce NONCE | --no-key-binding)",
		Short: "Check a presentation and print its claims",
		Long: `Check a presentation, and print the claims that it shows as JSON.

Say whom you trust: --issuer alone takes the keys from the issuer's metadata or DID,
--jwks from a file, and --ca-bundle from a certificate that leads to your authority
and names --issuer or has a --subject. A key that the token brings is never enough.

The format is yours to choose, never the token's. A credential with a status entry
is looked up in its list, once all else has passed. Nothing is remembered between
calls, so use each nonce once.

The exit code is 0 for a valid token, 1 for a refusal, and 2 for a wrong call.`,
		Example: `  sdjwt verify presentation --jwks issuer.jwks --audience https://payments.example --nonce 1234
  sdjwt verify billing/credential --jwks billing/issuer.jwks --no-key-binding
  sdjwt verify presentation --issuer did:web:partner.example --audience https://payments.example --nonce 1234
  sdjwt verify pid.txt --ca-bundle ca.pem --subject 'CN=PID DS 01' --no-key-binding
  sdjwt verify token --format jwt --issuer https://sdjwt.example/platform/cloud --audience vault
  sdjwt verify old.txt --jwks issuer.pem --format sd-jwt --no-key-binding --at 2024-05-01T12:00:00Z --no-status`,
		Args: cobra.MaximumNArgs(1), PreRunE: shell.Needs(),
		RunE: func(c *cobra.Command, args []string) error { return v.run(c, sourceOf(args)) },
	}
	f := c.Flags()
	v.register(f)
	shell.ChoiceFlag(c, &v.format, "format", "", shell.Formats, "the format to accept")
	f.StringArrayVar(&v.typ, "typ", nil, "a typ `HEADER` to accept beside the one that the format requires; may be repeated")
	f.StringVar(&v.audience, "audience", "", "this verifier's `NAME`")
	f.StringVar(&v.nonce, "nonce", "", "require a key binding with this `NONCE`")
	f.BoolVar(&v.noKeyBinding, "no-key-binding", false, "accept the token from whoever has it")
	f.Var(&v.maxAge, "max-age", "how old the key binding may be")
	f.Var(&v.at, "at", "check at this `TIME`, in Unix seconds or RFC 3339 (default now)")
	f.Var(&v.leeway, "leeway", "allow for clocks that differ, in every time check")
	f.BoolVar(&v.noStatus, "no-status", false, "do not consult the status list")
	f.StringVar(&v.listFile, "status-list", "", "`FILE` with the signed status list, in place of fetching it")
	f.Var(&v.maxStatusAge, "max-status-age", "how long ago the status list may have been signed; 0s for no limit")
	f.StringVar(&v.caFile, "ca-file", "", "`FILE` with the TLS authorities of the issuer's servers (default the system's)")
	decryptKeyFlag(c, &v.decryptKey)
	return c
}

func (v *verify) checkFlags() error {
	if err := v.check(); err != nil {
		return err
	}
	v.noKeyBinding = v.noKeyBinding || v.format == sdjwt.FormatJWT && v.nonce == "" // that format has none
	switch {
	case v.format == sdjwt.FormatJWT && v.audience == "":
		return errors.New("--format jwt needs --audience, which the token's aud must include")
	case (v.nonce != "") == v.noKeyBinding:
		return errors.New("give either --nonce with --audience, to require the holder's proof, or --no-key-binding")
	case v.nonce != "" && v.audience == "":
		return errors.New("--nonce needs --audience, the name that the holder bound the presentation to")
	case v.noStatus && v.listFile != "":
		return errors.New("give either --status-list or --no-status")
	case v.maxAge <= 0:
		return errors.New("--max-age must be more than 0")
	}
	return nil
}

func (v *verify) run(c *cobra.Command, source string) error {
	if err := v.checkFlags(); err != nil {
		return err
	}
	transport, err := newTransport(v.Env, v.caFile)
	if err != nil {
		return err
	}
	defer transport.CloseIdleConnections()
	issuer, err := v.trustedIssuer(transport)
	if err != nil {
		return err
	}
	lists, err := v.listSource(transport)
	if err != nil {
		return err
	}
	token, err := openToken(v.Env, source, v.decryptKey)
	if err != nil {
		return err
	}
	verified, err := v.judge(c.Context(), token, issuer, lists)
	if err != nil {
		return v.explain(c, err, token)
	}
	return v.PrintJSON(verified.Claims)
}

func (v *verify) judge(ctx context.Context, text string, issuer *trustedIssuer, lists listSource) (*sdjwt.Verified, error) {
	token, err := sdjwt.Parse(text, v.format)
	if err != nil {
		return nil, err
	}
	return issuer.verify(ctx, token, func(keys sdjwt.KeySet) (*sdjwt.Verified, error) {
		now, leeway := v.window()
		return token.Verify(sdjwt.VerifyOptions{
			Keys: keys, Now: now, Leeway: leeway, Audience: v.audience, Typ: v.typ, IgnoreStatus: v.noStatus,
			KeyBinding: sdjwt.KeyBinding{Nonce: v.nonce, NotRequired: v.noKeyBinding, MaxAge: time.Duration(v.maxAge)},
			CheckStatus: func(ref sdjwt.StatusReference) error {
				list, err := lists.get(ctx, ref.URI)
				if err != nil {
					return err
				}
				query := trust.StatusQuery{StatusReference: ref, Keys: keys, MaxAge: time.Duration(v.maxStatusAge)}
				query.Now, query.Leeway = lists.window()
				return issuer.CheckList(ctx, list, query)
			},
		})
	})
}

// window is the time of the check. A time that the caller gives is exact.
func (v *verify) window() (time.Time, time.Duration) {
	if !v.at.IsZero() {
		return v.at.Time, time.Duration(v.leeway)
	}
	return v.presentWindow()
}

func (v *verify) presentWindow() (time.Time, time.Duration) {
	return holder.Window(v.Now(), time.Duration(v.leeway), max(time.Duration(v.leeway), clockSkew))
}
