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
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/dn"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An authority trusts the leaf of an x5c chain that leads to its roots, and that has
// one of its subjects or, if it lists none, names its issuer.
type authority struct {
	roots                    *x509.CertPool
	issuer                   string
	subjects, statusSubjects []dn.Name
}

var (
	errNoChain    = sdjwt.UntrustedIssuer.Errorf("the token has no x5c chain")
	errListsOnly  = sdjwt.UntrustedIssuer.Errorf("the x5c leaf may sign only status lists")
	errOtherLeaf  = sdjwt.UntrustedIssuer.Errorf("the x5c leaf's subject is none of the trusted subjects; sdjwt inspect shows it")
	errOtherNames = sdjwt.UntrustedIssuer.Errorf("the x5c leaf does not name the issuer: that takes the issuer as a URI name, " +
		"or a DNS name if the issuer is a whole host and no URI name differs; any other signer is trusted by its subject")
)

// newAuthority returns an error that starts with the field at fault.
func newAuthority(entry bundle.Issuer) (a *authority, err error) {
	a = &authority{issuer: entry.Issuer}
	if a.roots, err = readRoots(entry.CABundle); err != nil {
		return nil, inField("caBundle", err)
	}
	if a.subjects, err = readSubjects("subjects", entry.Subjects); err != nil {
		return nil, err
	}
	a.statusSubjects, err = readSubjects("statusSubjects", entry.StatusSubjects)
	return a, err
}

func readRoots(text string) (*x509.CertPool, error) {
	roots, count := x509.NewCertPool(), 0
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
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
	return roots, nil
}

func readSubjects(field string, texts []string) (names []dn.Name, _ error) {
	for i, text := range texts {
		name, err := dn.Parse(text)
		if err != nil {
			return nil, fmt.Errorf("%s[%d]: %w", field, i, err)
		}
		names = append(names, name)
	}
	return names, nil
}

func (a *authority) keys(_ context.Context, token *sdjwt.Token, p purpose, now time.Time) (sdjwt.KeySet, error) {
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
	if err := a.checkSigner(leaf, p); err != nil {
		return nil, err
	}
	if leaf.KeyUsage != 0 && leaf.KeyUsage&x509.KeyUsageDigitalSignature == 0 {
		return nil, sdjwt.UntrustedIssuer.Errorf("the x5c leaf is not for digital signatures")
	}
	options := x509.VerifyOptions{Roots: a.roots, Intermediates: intermediates, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
	if _, err := leaf.Verify(options); err != nil {
		return nil, sdjwt.UntrustedIssuer.Errorf("the x5c chain is out of date, or does not lead to the trusted CA bundle")
	}
	return sdjwt.KeySet{{Key: leaf.PublicKey}}, nil
}

func (*authority) changedKeys(context.Context, sdjwt.KeySet) (sdjwt.KeySet, bool) { return nil, false }

// checkSigner refuses a leaf of the authority that is someone else's.
func (a *authority) checkSigner(leaf *x509.Certificate, p purpose) error {
	subject := dn.FromDER(leaf.RawSubject)
	signsLists := slices.Contains(a.statusSubjects, subject)
	switch {
	case slices.Contains(a.subjects, subject), signsLists && p == forStatusList:
		return nil
	case signsLists:
		return errListsOnly
	case len(a.subjects) > 0:
		return errOtherLeaf
	case a.issuer == "" || !names(leaf, a.issuer):
		return errOtherNames
	}
	return nil
}

// names reports whether leaf is the issuer's. Many tenants can share a host, and each
// have a leaf with its DNS name. So that name stands only for an issuer that is the
// whole host, and only if no URI name says that the leaf is someone else's. A wildcard
// names no one.
func names(leaf *x509.Certificate, issuer string) bool {
	if slices.ContainsFunc(leaf.URIs, func(u *url.URL) bool { return u.String() == issuer }) {
		return true
	}
	u, err := fetch.ParseURL(issuer)
	if err != nil {
		return false
	}
	// Some authorities repeat the DNS name as a URI name, without a scheme.
	isHost := func(uri string) bool {
		return strings.EqualFold(strings.TrimSuffix(strings.TrimPrefix(uri, "https://"), "/"), u.Host)
	}
	return isHost(issuer) && !slices.ContainsFunc(leaf.URIs, func(name *url.URL) bool { return !isHost(name.String()) }) &&
		slices.ContainsFunc(leaf.DNSNames, func(name string) bool { return strings.EqualFold(name, u.Hostname()) })
}
