package policy

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(err), text) {
		t.Errorf("got %v, want %s", err, text)
	}
}

func TestThePatternsOfAPolicyShareOneBudget(t *testing.T) {
	const path, rule = `a[?match(@, '\\p{L}{150}')]`, `claims.a.matches(r'^\p{L}{150}$')`
	f := newFixture(t)
	for field, second := range map[string]func(*spec){
		"spec.requiredClaims[1]": func(s *spec) { s.RequiredClaims = append(s.RequiredClaims, path) },
		"spec.rule":              func(s *spec) { s.Rule = rule },
		"spec.headers.X-A":       func(s *spec) { s.Headers = map[string]string{"X-A": path} },
		"spec.user.name":         func(s *spec) { s.KeyBinding.SingleUse, s.User = new(false), &v1alpha1.UserMapping{Name: path} },
	} {
		first := func(s *spec) { s.RequiredClaims = []string{path} }
		if err := f.policy("shop/p", first).invalid; err != nil {
			t.Fatal(err)
		}
		err := f.policy("shop/p", first, second).invalid
		wantText(t, err, field)
		wantText(t, err, "regular expressions together are too large")
	}
}

func TestThePathsOfAVerdictShareOneBudget(t *testing.T) {
	f := newFixture(t)
	credential := f.corp.Issue(sdjwt.Claims{"team": slices.Repeat([]any{1}, 50_000)})
	requiring := func(paths int) *Policy {
		return f.policy("shop/p", func(s *spec) { s.RequiredClaims = slices.Repeat([]string{"team[*]"}, paths) })
	}
	f.expect(requiring(4), credential.Present(), nil)
	f.expect(requiring(100), credential.Present(), sdjwt.LimitExceeded)
}

func TestNoCertificateHasAKeyPastTheLimit(t *testing.T) {
	f := newFixture(t)
	modulus := new(big.Int).SetBit(big.NewInt(1), jose.MaxRSABits, 1)
	large, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, &rsa.PublicKey{N: modulus, E: 65537}, f.corp.Signer().Signer)
	if err != nil {
		t.Fatal(err)
	}
	p := f.partner()
	p.ISS, p.Keys[0] = "https://partner.example", certified(t, f.authority, x509.Certificate{DNSNames: []string{"partner.example"}})
	p.Keys[0].Certificates = append(p.Keys[0].Certificates, large)
	under := func(bundle []byte) *Policy {
		return f.policy("shop/p", trusting(v1alpha1.TrustedIssuer{Issuer: p.ISS, CABundle: string(bundle)}))
	}
	_, err = under(f.authority.PEM()).Judge(t.Context(), Request{Presentation: p.present()})
	wantText(t, err, "LimitExceeded: the key of x5c[1] is past the limit of 8192 bits")
	wantText(t, under(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: large})).invalid, "PEM block 1 is past the limit of 8192 bits")
}

func TestAListOfAnotherAddressIsNotKept(t *testing.T) {
	f := newFixture(t)
	p := f.partner()
	policy, credential, address := f.policy("shop/p", p.inline()), p.Issue(testissuer.Claims()), p.ListURI
	p.ListURI += "2"
	p.serveList()
	f.expect(policy, credential.Present(), sdjwt.StatusUnknown)
	p.ListURI = address
	p.serveList()
	f.clock.Advance(fetch.RetryAfter) // less than the list's ttl
	f.expect(policy, credential.Present(), nil)
}
