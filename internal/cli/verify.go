package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// clockSkew is how far ahead of ours the clock that dated a fresh token may be.
const clockSkew = 30 * time.Second

type verify struct {
	*Env
	format                                 sdjwt.Format
	jwksFile, decryptKey, listFile, caFile string
	audience, nonce                        string
	typ                                    []string
	noKeyBinding, noStatus                 bool
	at                                     instant
	leeway, maxAge                         duration
}

func newVerify(env *Env) *cobra.Command {
	v := &verify{Env: env, format: sdjwt.FormatVC, maxAge: duration(sdjwt.DefaultMaxAge)}
	c := &cobra.Command{
		Use:   "verify [FILE] --jwks FILE (--audience NAME --nonce NONCE | --no-key-binding)",
		Short: "Check a presentation and print its claims",
		Long: `Check a presentation, and print the claims that it shows as JSON.

The format is yours to choose, never the token's. A credential with a status entry
is looked up in its list, once all else has passed. Nothing is remembered between
calls, so use each nonce once.

The exit code is 0 for a valid token, 1 for a refusal, and 2 for a wrong call.`,
		Example: `  sdjwt verify presentation --jwks issuer.jwks --audience https://payments.example --nonce 1234
  sdjwt verify billing/credential --jwks billing/issuer.jwks --no-key-binding
  sdjwt verify old.txt --jwks issuer.pem --format sd-jwt --no-key-binding --at 2024-05-01T12:00:00Z --no-status`,
		Args: cobra.MaximumNArgs(1), PreRunE: needs("jwks"),
		RunE: func(c *cobra.Command, args []string) error { return v.run(c.Context(), sourceOf(args)) },
	}
	f := c.Flags()
	f.StringVar(&v.jwksFile, "jwks", "", "`FILE` with the issuer's public keys: a JWKS, a JWK or PEM")
	choiceFlag(c, &v.format, "format", "", sdjwt.Formats(), "the format to accept")
	f.StringArrayVar(&v.typ, "typ", nil, "a typ `HEADER` to accept beside the one that the format requires; may be repeated")
	f.StringVar(&v.audience, "audience", "", "this verifier's `NAME`")
	f.StringVar(&v.nonce, "nonce", "", "require a key binding with this `NONCE`")
	f.BoolVar(&v.noKeyBinding, "no-key-binding", false, "accept the token from whoever has it")
	f.Var(&v.maxAge, "max-age", "how old the key binding may be")
	f.Var(&v.at, "at", "check at this `TIME`, in Unix seconds or RFC 3339 (default now)")
	f.Var(&v.leeway, "leeway", "allow for clocks that differ, in every time check")
	f.BoolVar(&v.noStatus, "no-status", false, "do not consult the status list")
	f.StringVar(&v.listFile, "status-list", "", "`FILE` with the signed status list, in place of fetching it")
	f.StringVar(&v.caFile, "ca-file", "", "`FILE` with the authorities of the status list's server (default the system's)")
	decryptKeyFlag(c, &v.decryptKey)
	return c
}

func (v *verify) checkFlags() error {
	switch {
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

func (v *verify) run(ctx context.Context, source string) error {
	if err := v.checkFlags(); err != nil {
		return err
	}
	o := sdjwt.VerifyOptions{
		Audience: v.audience, Typ: v.typ, IgnoreStatus: v.noStatus,
		KeyBinding: sdjwt.KeyBinding{Nonce: v.nonce, NotRequired: v.noKeyBinding, MaxAge: time.Duration(v.maxAge)},
	}
	var err error
	if o.Keys, err = load(v.Env, "--jwks", v.jwksFile, userfile.PublicKeys); err != nil {
		return err
	}
	if o.CheckStatus, err = v.statusCheck(ctx, o.Keys); err != nil {
		return err
	}
	token, err := v.openToken(source, v.decryptKey)
	if err != nil {
		return err
	}
	o.Now, o.Leeway = v.window()
	verified, err := sdjwt.Verify(token, v.format, o)
	if err != nil {
		return v.hintAtFormat(err, token)
	}
	return v.printJSON(verified.Claims)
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

// shapeReasons are those that the wrong format can cause.
var shapeReasons = []sdjwt.Reason{
	sdjwt.Malformed, sdjwt.WrongType, sdjwt.BadDisclosure, sdjwt.ClaimMissing, sdjwt.KeyBindingMissing, sdjwt.KeyBindingInvalid,
}

func (v *verify) hintAtFormat(refusal error, token string) error {
	reason, _ := errors.AsType[sdjwt.Reason](refusal)
	guess := sdjwt.GuessFormat(token)
	if _, err := sdjwt.Parse(token, guess); err == nil && guess != v.format && slices.Contains(shapeReasons, reason) {
		return hinted{refusal, fmt.Sprintf("it was checked as %s but looks like %s; if you expect that of this issuer, use --format %[2]s", v.format, guess)}
	}
	return refusal
}
