package trust

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An authority trusts the leaf of an x5c chain that leads to its roots and names its
// issuer.
type authority struct {
	roots  *x509.CertPool
	issuer string
	remote *Remote
}

var errNoChain = sdjwt.UntrustedIssuer.Errorf("the token has no x5c chain")

func newAuthority(bundle, issuer string, remote *Remote) (*authority, error) {
	roots, count := x509.NewCertPool(), 0
	for block, rest := pem.Decode([]byte(bundle)); block != nil; block, rest = pem.Decode(rest) {
		count++
		root, err := x509.ParseCertificate(block.Bytes)
		if err != nil || block.Type != "CERTIFICATE" {
			return nil, fmt.Errorf("PEM block %d is not a certificate", count)
		}
		if jose.TooLarge(root.PublicKey) {
			return nil, fmt.Errorf("the key of PEM block %d is past the limit of %d bits", count, jose.MaxRSABits)
		}
		roots.AddCert(root)
	}
	if count == 0 {
		return nil, errors.New("it holds no certificate; give PEM as it is, not in base64")
	}
	return &authority{roots, issuer, remote}, nil
}

func (a *authority) Keys(_ context.Context, token *sdjwt.Token) (sdjwt.KeySet, error) {
	chain, err := token.Certificates()
	if err != nil {
		return nil, err
	}
	if len(chain) == 0 {
		return nil, errNoChain
	}
	leaf, intermediates := chain[0], x509.NewCertPool()
	for _, certificate := range chain[1:] {
		intermediates.AddCert(certificate)
	}
	if !names(leaf, a.issuer) {
		return nil, sdjwt.UntrustedIssuer.Errorf("the x5c leaf has neither the issuer as a URI name nor its host as a DNS name")
	}
	if leaf.KeyUsage != 0 && leaf.KeyUsage&x509.KeyUsageDigitalSignature == 0 {
		return nil, sdjwt.UntrustedIssuer.Errorf("the x5c leaf is not for digital signatures")
	}
	options := x509.VerifyOptions{Roots: a.roots, Intermediates: intermediates, CurrentTime: a.remote.now(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
	if _, err := leaf.Verify(options); err != nil {
		return nil, sdjwt.UntrustedIssuer.Errorf("the x5c chain is out of date, or does not lead to the policy's caBundle")
	}
	return sdjwt.KeySet{{Key: leaf.PublicKey}}, nil
}

// names reports whether leaf is the issuer's. A wildcard names no one.
func names(leaf *x509.Certificate, issuer string) bool {
	if slices.ContainsFunc(leaf.URIs, func(u *url.URL) bool { return u.String() == issuer }) {
		return true
	}
	u, err := fetch.ParseURL(issuer)
	return err == nil && slices.ContainsFunc(leaf.DNSNames, func(name string) bool { return strings.EqualFold(name, u.Hostname()) })
}
