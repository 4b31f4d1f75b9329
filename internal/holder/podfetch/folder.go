// Package podfetch fetches a pod's own credential from the controller, by OpenID4VCI 1.0.
// The holder's key is made for each fetch, and is never written anywhere.
//
// Start at [Fetch], which fetches once. A [Mount] keeps a credential fresh.
package podfetch

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/origin"
)

// Recognises reports whether a folder is one to fetch by. It may hold only the token so far,
// if the Secret is mounted as optional.
func Recognises(dir string) bool {
	files, _ := mount.ReadFiles(dir, mount.CredentialFile(0), mount.IssuerURLFile, mount.TokenFile) // the other kind's reader reports it
	return files[mount.CredentialFile(0)] == nil && (files[mount.IssuerURLFile] != nil || files[mount.TokenFile] != nil)
}

// revisionOf returns "" if there is none.
func revisionOf(dir string) string {
	files, _ := mount.ReadFiles(dir, mount.RevisionFile) // the next fetch reports it
	return string(files[mount.RevisionFile])
}

// A folder is what a pod has mounted.
type folder struct {
	token string
	// server is the token's audience, which the pod's spec sets. All else comes from the
	// Secret, and has no say in where the token goes.
	server   *url.URL
	issuer   *url.URL
	roots    *x509.CertPool // the system's if nil
	revision string
}

// errMount marks a fault of the folder that waiting is unlikely to fix.
var errMount = errors.New("the folder is not set up for fetching")

func readFolder(dir string) (*folder, error) {
	files, err := mount.ReadFiles(dir, mount.TokenFile, mount.IssuerURLFile, mount.CAFile, mount.RevisionFile)
	if err != nil {
		return nil, err
	}
	f := &folder{token: string(bytes.TrimSpace(files[mount.TokenFile])), revision: string(files[mount.RevisionFile])}
	if f.server, err = audienceOf(f.token); err != nil {
		return nil, fmt.Errorf("%w: %w", errMount, err)
	}
	if files[mount.IssuerURLFile] == nil {
		return nil, fmt.Errorf("%s has no %s yet, which comes with the SDCredential's Secret", dir, mount.IssuerURLFile)
	}
	if f.issuer, err = f.locate(mount.IssuerURLFile, string(bytes.TrimSpace(files[mount.IssuerURLFile]))); err != nil {
		return nil, fmt.Errorf("%w: %w; give the serviceAccountToken the controller's issuance URL as its audience", errMount, err)
	}
	if bundle := bytes.TrimSpace(files[mount.CAFile]); len(bundle) > 0 {
		if f.roots = x509.NewCertPool(); !f.roots.AppendCertsFromPEM(bundle) {
			return nil, fmt.Errorf("%s holds no certificate", mount.CAFile)
		}
	}
	return f, nil
}

func audienceOf(token string) (*url.URL, error) {
	jwt, err := jose.ParseJWT(token)
	if err != nil {
		return nil, fmt.Errorf("the file %s is missing or holds no JWT; project a serviceAccountToken to that path, beside the Secret", mount.TokenFile)
	}
	server, err := url.Parse(jwt.Audience())
	if err != nil || server.Scheme != "https" || server.Hostname() == "" {
		return nil, errors.New("the token's audience is not one https URL; give the serviceAccountToken the controller's issuance URL as its audience")
	}
	return server, nil
}

// locate refuses an address that is not at the token's audience.
func (f *folder) locate(what, address string) (*url.URL, error) {
	u, err := url.Parse(address)
	if err != nil || u.User != nil || !origin.Same(u, f.server) {
		return nil, fmt.Errorf("%s is %.200q, and the token is sent only to its audience %s", what, address, f.server)
	}
	return u, nil
}
