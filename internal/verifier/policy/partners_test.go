package policy

import (
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mr-tron/base58"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestExpiry(t *testing.T) {
	f := newFixture(t)
	p := f.partner()
	lasting, ending := p.Issue(testissuer.Claims(), func(o *sdjwt.IssueOptions) { o.ExpiresAt = time.Time{} }), p.Issue(testissuer.Claims())
	f.clock.Advance(2 * time.Hour)
	for expiry, want := range map[v1alpha1.Expiry]error{"": sdjwt.ClaimMissing, v1alpha1.ExpiryRequired: sdjwt.ClaimMissing, v1alpha1.ExpiryOptional: nil} {
		policy := f.policy("shop/p", p.inline(), func(s *spec) { s.Issuers[0].Expiry = expiry })
		f.expect(policy, lasting.Present(), want)
		f.expect(policy, ending.Present(), sdjwt.Expired)
	}
	another := v1alpha1.TrustedIssuer{Issuer: f.corp.ISS, JWKS: f.corp.JWKS(), Expiry: v1alpha1.ExpiryOptional}
	f.expect(f.policy("shop/p", trusting(another, v1alpha1.TrustedIssuer{Issuer: p.ISS, JWKS: p.JWKS()})), lasting.Present(), sdjwt.ClaimMissing)
}

func TestAnIssuerThatIsAnRSADIDKey(t *testing.T) {
	f := newFixture(t)
	p := f.partner()
	p.Keys[0], _ = sdjwt.GenerateKey(sdjwt.RS256)
	p.ISS = "did:key:z" + base58.Encode(append([]byte{0x85, 0x24}, x509.MarshalPKCS1PublicKey(p.Signer().Public().Key.(*rsa.PublicKey))...))
	p.serveList()
	policy := f.policy("shop/p", p.discovered())
	f.expect(policy, p.present(), nil)
	p.Keys[0], _ = sdjwt.GenerateKey(sdjwt.RS256)
	f.expect(policy, p.present(), sdjwt.BadSignature)
}

func TestAKeyServesOnlyWhatItsJWKAllows(t *testing.T) {
	for more, allowed := range map[string]bool{
		`"use":"sig"`: true, `"key_ops":["verify"]`: true, `"alg":"ES256"`: true,
		`"use":"enc"`: false, `"key_ops":["deriveKey"]`: false, `"key_ops":"deriveKey"`: false, `"alg":"ECDH-ES"`: false, `"alg":["ECDH-ES"]`: false,
	} {
		for way, publish := range map[string]func(p partner, jwk string){
			"did:jwk": func(p partner, jwk string) { p.ISS = "did:jwk:" + jose.Encode([]byte(jwk)) },
			"did:key": func(p partner, jwk string) { p.ISS = "did:key:z" + base58.Encode([]byte("\xd1\xd6\x03"+jwk)) },
			"did:web": func(p partner, jwk string) {
				p.serveDID("", map[string]any{"publicKeyJwk": v1alpha1.JWK{Raw: []byte(jwk)}})
			},
			"metadata": func(p partner, jwk string) {
				p.Serve(metadataPath, fmt.Sprintf(`{"issuer": %q, "jwks": {"keys": [%s]}}`, p.ISS, jwk))
			},
		} {
			f := newFixture(t)
			p := f.partner()
			bare, _ := jose.CanonicalJWK(p.Signer().Public().Key)
			publish(p, "{"+more+","+string(bare[1:]))
			object := f.corp.Policy("p")
			p.discovered()(&object.Spec)
			err := Check(objects.Policy(object))
			if err == nil {
				_, err = f.policy("shop/p", p.discovered()).Judge(t.Context(), Request{Presentation: p.present()})
			}
			text := fmt.Sprint(err)
			if (err == nil) != allowed || !allowed && !strings.Contains(text, "not a signature key") && !strings.HasPrefix(text, "BadAlgorithm") {
				t.Errorf("%s with %s: %v", way, more, err)
			}
		}
	}
}

func TestAnotherNameOfATypeDoesNotSatisfyTypes(t *testing.T) {
	f := newFixture(t)
	credential := f.corp.Issue(sdjwt.Claims{"team": "shop", "aka_vcts": []any{"urn:other"}})
	for name, want := range map[string]error{testissuer.Type: nil, "urn:other": sdjwt.WrongType} {
		f.expect(f.policy("shop/p", func(s *spec) { s.Types = []string{name} }), credential.Present(), want)
	}
}

func TestStatusAloneDecidesBesideCredentialStatus(t *testing.T) {
	f := newFixture(t)
	f.corp.Format = sdjwt.FormatW3C
	f.publish(f.corp)
	claims := sdjwt.Claims{"team": "shop", "credentialStatus": sdjwt.Claims{"type": "BitstringStatusListEntry"}}
	policy, both := f.policy("shop/p"), f.corp.Issue(claims)
	f.expect(policy, both.Present(), nil)
	f.expect(policy, f.corp.Issue(claims, func(o *sdjwt.IssueOptions) { o.Status = nil }).Present(), sdjwt.StatusUnknown)
	f.corp.Statuses.Set(both.Index, statuslist.Revoked)
	f.publish(f.corp)
	f.expect(policy, both.Present(), sdjwt.Revoked)
}
