package testserver

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// An Authority signs certificates that are good from an hour ago for a day.
type Authority struct {
	Certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

// NewAuthority returns a root, or an intermediate if parent is not nil.
func NewAuthority(t testing.TB, parent *Authority) *Authority {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: rand.Text()}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	certificate, key := parent.Sign(t, template)
	return &Authority{certificate, key}
}

// Sign returns a certificate for a new key. With a nil authority it signs itself.
func (a *Authority) Sign(t testing.TB, template *x509.Certificate) (*x509.Certificate, *ecdsa.PrivateKey) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	if a == nil {
		a = &Authority{template, key}
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	der, err := x509.CreateCertificate(rand.Reader, template, a.Certificate, key.Public(), a.key)
	check(t, err)
	certificate, err := x509.ParseCertificate(der)
	check(t, err)
	return certificate, key
}

// PEM returns the authority's certificate.
func (a *Authority) PEM() []byte { return encode("CERTIFICATE", a.Certificate.Raw) }

// Pool returns the authority as the only root.
func (a *Authority) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(a.Certificate)
	return pool
}

// Loopback returns a server's certificate for 127.0.0.1 and names.
func (a *Authority) Loopback(t testing.TB, names ...string) tls.Certificate {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "server"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, DNSNames: names}
	certificate, key := a.Sign(t, template)
	return tls.Certificate{Certificate: [][]byte{certificate.Raw}, PrivateKey: key}
}

// WriteLoopback puts such a certificate in dir, as tls.crt, tls.key and ca.crt.
func (a *Authority) WriteLoopback(t testing.TB, dir string, names ...string) {
	pair := a.Loopback(t, names...)
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	check(t, err)
	for name, data := range map[string][]byte{"tls.crt": encode("CERTIFICATE", pair.Certificate[0]), "tls.key": encode("PRIVATE KEY", key), "ca.crt": a.PEM()} {
		check(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
}

func encode(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}
