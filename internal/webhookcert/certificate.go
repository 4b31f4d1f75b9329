package webhookcert

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"slices"
	"time"
)

const (
	day = 24 * time.Hour

	authorityLife = 3650 * day
	// authorityAhead is how long before an authority ends its successor is
	// published. Clients that copied the bundle have until the successor signs.
	authorityAhead = 365 * day
	leafLife       = 90 * day
	leafAhead      = 30 * day
	// backdate allows for clocks that are behind ours.
	backdate = time.Hour

	ownName = "sdjwt-operator"
)

// A pair is a certificate with its private key.
type pair struct {
	certificate *x509.Certificate
	certPEM     []byte
	keyPEM      []byte
	tls         *tls.Certificate
}

func parsePair(certPEM, keyPEM []byte) (pair, error) {
	parsed, err := tls.X509KeyPair(certPEM, keyPEM)
	return pair{parsed.Leaf, certPEM, keyPEM, &parsed}, err
}

// parseAuthorities reads a series of certificates, each followed by its key.
func parseAuthorities(data []byte) ([]pair, error) {
	var authorities []pair
	for certificate, rest := pem.Decode(data); certificate != nil; certificate, rest = pem.Decode(rest) {
		var key *pem.Block
		if key, rest = pem.Decode(rest); key == nil {
			return nil, errors.New("a certificate has no key")
		}
		authority, err := parsePair(pem.EncodeToMemory(certificate), pem.EncodeToMemory(key))
		if err != nil {
			return nil, err
		}
		authorities = append(authorities, authority)
	}
	if len(authorities) == 0 {
		return nil, errors.New("it holds no certificate")
	}
	return authorities, nil
}

func encodeAuthorities(authorities []pair) (data []byte) {
	for _, authority := range authorities {
		data = slices.Concat(data, authority.certPEM, authority.keyPEM)
	}
	return data
}

func encodeBundle(authorities []pair) (bundle []byte) {
	for _, authority := range authorities {
		bundle = append(bundle, authority.certPEM...)
	}
	return bundle
}

// renewAuthorities drops those that have ended, and adds a successor in good time.
// The oldest comes first.
func renewAuthorities(authorities []pair, now time.Time) ([]pair, error) {
	authorities = slices.DeleteFunc(authorities, func(p pair) bool { return !p.outlives(now) })
	if slices.ContainsFunc(authorities, func(p pair) bool { return p.outlives(now.Add(authorityAhead)) }) {
		return authorities, nil
	}
	successor, err := sign(&x509.Certificate{
		Subject:               pkix.Name{CommonName: "sdjwt-operator CA " + now.UTC().Format(time.RFC3339)},
		NotBefore:             now.Add(-backdate),
		NotAfter:              now.Add(authorityLife),
		KeyUsage:              x509.KeyUsageCertSign,
		IsCA:                  true,
		MaxPathLenZero:        true,
		BasicConstraintsValid: true,
	}, nil)
	return append(authorities, successor), err
}

// signerAmong returns the oldest authority that outlives a leaf, since that is
// the one most clients know. After renewAuthorities there always is one.
func signerAmong(authorities []pair, now time.Time) pair {
	return authorities[slices.IndexFunc(authorities, func(p pair) bool { return p.outlives(now.Add(leafLife)) })]
}

func newLeaf(signer pair, subject string, names []string, life time.Duration, now time.Time) (pair, error) {
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: subject},
		NotBefore:   now.Add(-backdate),
		NotAfter:    now.Add(life),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	for _, name := range names {
		if ip := net.ParseIP(name); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	return sign(template, &signer)
}

// sign makes a key and its certificate, which is self-signed if parent is nil.
func sign(template *x509.Certificate, parent *pair) (pair, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return pair{}, err
	}
	if parent == nil {
		parent = &pair{certificate: template, tls: &tls.Certificate{PrivateKey: key}}
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, parent.certificate, key.Public(), parent.tls.PrivateKey)
	if err != nil {
		return pair{}, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return pair{}, err
	}
	return parsePair(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}),
	)
}

func (p pair) outlives(t time.Time) bool { return p.certificate.NotAfter.After(t) }

// trustedBy says whether a client with this bundle accepts the leaf.
func (p pair) trustedBy(bundle []byte, now time.Time) bool { return p.rootIn(bundle, now) != nil }

// rootIn returns the authority for which a client with this bundle accepts the leaf, or nil.
func (p pair) rootIn(bundle []byte, now time.Time) *x509.Certificate {
	if p.certificate == nil {
		return nil
	}
	options := x509.VerifyOptions{Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool(), CurrentTime: now}
	options.Roots.AppendCertsFromPEM(bundle)
	options.Intermediates.AppendCertsFromPEM(p.certPEM)
	chains, err := p.certificate.Verify(options)
	if err != nil {
		return nil
	}
	return chains[0][len(chains[0])-1]
}

// serves says whether the leaf, which may be zero, is good for these names and will last for long enough.
func (p pair) serves(names []string, bundle []byte, ahead time.Duration, now time.Time) bool {
	return p.trustedBy(bundle, now) && p.isFor(names) && p.outlives(now.Add(ahead))
}

// isFor says whether the leaf has these names and no others.
func (p pair) isFor(names []string) bool {
	return len(names) == len(p.certificate.DNSNames)+len(p.certificate.IPAddresses) &&
		!slices.ContainsFunc(names, func(name string) bool { return p.certificate.VerifyHostname(name) != nil })
}
