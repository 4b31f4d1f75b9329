// Package mounttest gives tests a folder that is kept as the kubelet keeps a Secret's.
package mounttest

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Now is when credentials are issued by default. They last an hour.
var Now = time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC)

// A Mount is a folder with an issuer.
type Mount struct {
	Dir string
	Key *sdjwt.PrivateKey

	t        testing.TB
	versions int
}

// New returns a folder with a batch of this size.
func New(t testing.TB, batchSize int) *Mount {
	m := &Mount{Dir: t.TempDir(), Key: NewKey(t), t: t}
	m.Swap(m.Issue(batchSize, nil))
	return m
}

// NewKey returns a key for ES256.
func NewKey(t testing.TB) *sdjwt.PrivateKey {
	key, err := sdjwt.GenerateKey(sdjwt.ES256)
	must(t, err)
	return key
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Keys returns the issuer's public key.
func (m *Mount) Keys() sdjwt.KeySet { return sdjwt.KeySet{m.Key.Public()} }

// Issue returns a Secret's entries, with the claims team, roles and version hidden.
// The function change may be nil.
func (m *Mount) Issue(batchSize int, change func(*sdjwt.IssueOptions)) map[string][]byte {
	jwks, err := m.Keys().MarshalJSON()
	must(m.t, err)
	files := map[string][]byte{mount.IssuerKeysFile: jwks}
	for member := range batchSize {
		holder := NewKey(m.t)
		o := sdjwt.IssueOptions{
			Key: m.Key, Issuer: "https://issuer.example", Type: "https://example.com/workload",
			IssuedAt: Now, ExpiresAt: Now.Add(time.Hour), Holder: new(holder.Public()), Disclosable: []string{"*"},
		}
		if change != nil {
			change(&o)
		}
		claims := sdjwt.Claims{"team": "shop", "roles": []any{"read", "refund"}, "version": fmt.Sprint(m.versions + 1)}
		token, err := sdjwt.Issue(claims, sdjwt.FormatVC, o)
		must(m.t, err)
		files[mount.CredentialFile(member)] = []byte(token)
		files[mount.HolderKeyFile(member)], err = holder.JWK()
		must(m.t, err)
	}
	return files
}

// Swap takes the kubelet's steps: it writes a new version, moves the link ..data,
// links the names, and deletes the old version.
func (m *Mount) Swap(files map[string][]byte) {
	in := func(names ...string) string { return filepath.Join(m.Dir, filepath.Join(names...)) }
	old := fmt.Sprint("..version", m.versions)
	m.versions++
	version := fmt.Sprint("..version", m.versions)
	must(m.t, os.Mkdir(in(version), 0o700))
	for name, data := range files {
		must(m.t, os.WriteFile(in(version, name), data, 0o600))
	}
	must(m.t, os.Symlink(version, in("..data_tmp")))
	must(m.t, os.Rename(in("..data_tmp"), in("..data")))
	for name := range files {
		if err := os.Symlink(filepath.Join("..data", name), in(name)); !os.IsExist(err) {
			must(m.t, err)
		}
	}
	must(m.t, os.RemoveAll(in(old)))
}

// Verify checks a presentation for audience at the time [Now].
func (m *Mount) Verify(presentation, audience string) (*sdjwt.Verified, error) {
	return sdjwt.Verify(presentation, sdjwt.FormatVC, sdjwt.VerifyOptions{
		Keys: m.Keys(), Now: Now, Audience: audience, KeyBinding: sdjwt.KeyBinding{AnyNonce: true},
	})
}
