package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// issuerFlags say whom verify trusts. They make up an issuer's entry of a policy, and
// the verifier's own code takes it from there.
type issuerFlags struct {
	issuer, jwksFile, bundleFile string
	subjects, statusSubjects     []string
}

func (i *issuerFlags) register(f *pflag.FlagSet) {
	f.StringVar(&i.issuer, "issuer", "", "the issuer's `ID`, which the token must have; alone, the keys come from its metadata or its DID")
	f.StringVar(&i.jwksFile, "jwks", "", "`FILE` with the issuer's public keys: a JWKS, a JWK, a DID document or PEM")
	f.StringVar(&i.bundleFile, "ca-bundle", "", "`FILE` with the authorities that the token's x5c chain must lead to")
	f.StringArrayVar(&i.subjects, "subject", nil, "with --ca-bundle: the whole `DN` of a leaf that may sign, in place of one that names the issuer; may be repeated")
	f.StringArrayVar(&i.statusSubjects, "status-subject", nil, "with --ca-bundle: the `DN` of a leaf that may sign only status lists; may be repeated")
}

func (i *issuerFlags) check() error {
	switch {
	case i.bundleFile == "" && len(i.subjects)+len(i.statusSubjects) > 0:
		return errors.New("--subject and --status-subject name certificates, so they need --ca-bundle")
	case i.issuer == "" && i.jwksFile == "" && i.bundleFile == "":
		return errors.New("one of --issuer, --ca-bundle and --jwks is required, to say whom you trust; a token's own word does not count")
	case i.jwksFile != "" && i.bundleFile != "":
		return errors.New("give either --jwks or --ca-bundle")
	case i.bundleFile != "" && i.issuer == "" && len(i.subjects) == 0:
		return errors.New("--ca-bundle needs --issuer or --subject, since an authority certifies others too; sdjwt inspect shows a token's signer")
	}
	return nil
}

// A trustedIssuer is what the flags describe.
type trustedIssuer struct {
	*trust.Outside
	named bool   // by --issuer
	did   string // of the document in --jwks, if it is one
}

// entryField matches the start of an error of [trust.NewOutside].
var entryField = regexp.MustCompile(`^(\w*)(?:\[\d+\])?`)

var flagOfField = map[string]string{
	"issuer": "--issuer", "discover": "--issuer", "jwks": "--jwks", "caBundle": "--ca-bundle", "subjects": "--subject", "statusSubjects": "--status-subject",
}

// trustedIssuer reads the files, and fetches nothing yet.
func (v *verify) trustedIssuer(transport http.RoundTripper) (*trustedIssuer, error) {
	now := func() time.Time { return cmp.Or(v.at.Time, v.Now()) }
	file, err := shell.Load(v.Env, "--jwks", v.jwksFile, func(data []byte) (trust.DIDKeys, error) { return readIssuerKeys(data, now()) })
	if err != nil {
		return nil, err
	}
	entry := bundle.Issuer{
		Issuer: v.issuer, Format: string(v.format), Discover: v.jwksFile == "" && v.bundleFile == "",
		Subjects: v.subjects, StatusSubjects: v.statusSubjects,
	}
	if entry.CABundle, err = shell.Load(v.Env, "--ca-bundle", v.bundleFile, userfile.Bundle); err != nil {
		return nil, err
	}
	if entry.JWKS, err = asJWKS(file.Keys); err != nil {
		return nil, err
	}
	outside, err := trust.NewOutside(entry, bundle.Name{}, trust.NewRemote(fetch.NewClientOver(transport), now))
	if err != nil {
		field := entryField.FindStringSubmatch(err.Error())
		return nil, errors.New(flagOfField[field[1]] + strings.TrimPrefix(err.Error(), field[0]))
	}
	return &trustedIssuer{outside, v.issuer != "", file.DID}, nil
}

// readIssuerKeys leaves the DID empty for a file that is no DID document.
func readIssuerKeys(data []byte, now time.Time) (trust.DIDKeys, error) {
	document, err := userfile.DIDDocument(data)
	if err != nil {
		return trust.DIDKeys{}, err
	}
	if document != nil {
		return trust.ReadDIDDocument(document, now)
	}
	keys, err := userfile.PublicKeys(data)
	return trust.DIDKeys{Keys: keys}, err
}

func asJWKS(keys sdjwt.KeySet) (json.RawMessage, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	return keys.MarshalJSON()
}

var errOtherIssuer = sdjwt.UntrustedIssuer.Errorf("the token's issuer is not the one given with --issuer")

// verify calls check with the issuer's keys, unless the token is another issuer's.
func (t *trustedIssuer) verify(ctx context.Context, token *sdjwt.Token, check func(sdjwt.KeySet) (*sdjwt.Verified, error)) (*sdjwt.Verified, error) {
	if t.named && !t.Identity().Answers(token.Issuer()) {
		return nil, errOtherIssuer
	}
	verified, err := trust.WithKeys(ctx, t.Outside, token, check)
	switch {
	case err != nil:
		return nil, err
	case t.named && !t.Identity().Issued(verified): // a disclosure brought one
		return nil, errOtherIssuer
	case t.did != "" && verified.Issuer != "" && verified.Issuer != t.did:
		return nil, sdjwt.UntrustedIssuer.Errorf("the token's issuer is not the DID of the document in --jwks")
	}
	return verified, nil
}
