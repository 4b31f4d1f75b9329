package testissuer

import (
	"crypto/elliptic"
	"math/big"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A Credential is a token with its holder's key.
type Credential struct {
	Token  string
	Holder *sdjwt.PrivateKey
	// Index is its entry in the issuer's statuses.
	Index int

	held   *sdjwt.Credential
	issuer *Issuer
}

// Claims returns the claims of a typical workload.
func Claims() sdjwt.Claims {
	return sdjwt.Claims{"team": "shop", "roles": []any{"read", "refund"}, "salary": "confidential"}
}

// Issue returns a bound credential that lasts an hour, with each claim hidden.
func (i *Issuer) Issue(claims sdjwt.Claims, changes ...func(*sdjwt.IssueOptions)) *Credential {
	i.t.Helper()
	c := &Credential{Holder: NewKey(i.t), Index: i.issued, issuer: i}
	i.issued++
	options := sdjwt.IssueOptions{
		Key: i.Signer(), Issuer: i.ISS, Type: Type, Subject: Subject, IssuedAt: i.now(), ExpiresAt: i.now().Add(time.Hour),
		Status: &sdjwt.StatusReference{URI: i.ListURI, Index: c.Index}, Holder: new(c.Holder.Public()), Disclosable: []string{"*"},
	}
	switch i.Format {
	case sdjwt.FormatEBSI:
		options.Subject = ""
	case sdjwt.FormatSDJWT, sdjwt.FormatDraft06, sdjwt.FormatDraft02:
		options.Type = ""
	}
	for _, change := range changes {
		change(&options)
	}
	var err error
	c.Token, err = sdjwt.Issue(claims, i.Format, options)
	check(i.t, err)
	c.held, err = sdjwt.ReceiveUnverified(c.Token, i.Format)
	check(i.t, err)
	return c
}

// Present returns a new presentation of all claims, for [Audience].
func (c *Credential) Present(changes ...func(*sdjwt.PresentOptions)) string {
	options := sdjwt.PresentOptions{Disclose: []string{"*"}, Key: c.Holder, Audience: Audience, Now: c.issuer.now()}
	for _, change := range changes {
		change(&options)
	}
	presentation, err := c.held.Present(options)
	check(c.issuer.t, err)
	return presentation
}

// Disclosing shows only these claims.
func Disclosing(paths ...string) func(*sdjwt.PresentOptions) {
	return func(o *sdjwt.PresentOptions) { o.Disclose = paths }
}

// WithNonce sets the key binding's nonce.
func WithNonce(nonce string) func(*sdjwt.PresentOptions) {
	return func(o *sdjwt.PresentOptions) { o.Nonce = nonce }
}

// Unbound leaves the key binding out.
func Unbound(o *sdjwt.PresentOptions) { o.Key, o.Audience, o.Nonce = nil, "", "" }

// Twin returns a presentation with the other valid form of its last ES256 signature.
func Twin(t testing.TB, presentation string) string {
	cut := strings.LastIndexByte(presentation, '.') + 1
	signature, err := jose.Decode(presentation[cut:])
	check(t, err)
	s := new(big.Int).SetBytes(signature[32:])
	s.Sub(elliptic.P256().Params().N, s).FillBytes(signature[32:])
	return presentation[:cut] + jose.Encode(signature)
}
