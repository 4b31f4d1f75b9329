package cli_test

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A partner is an outside issuer with a site, and an authority for TLS and its signers.
type partner struct {
	*testissuer.Issuer
	*testserver.Site
	t         *testing.T
	now       time.Time
	authority *testserver.Authority
	caFile    string
}

func newPartner(t *testing.T) *partner {
	p := &partner{t: t, now: time.Now(), authority: testserver.NewAuthority(t, nil)}
	p.Issuer, p.Site = testissuer.New(t, "partner", "key", func() time.Time { return p.now }), testserver.NewSite(t, p.authority)
	p.ISS, p.ListURI, p.caFile = p.URL+"/tenant", p.URL+"/list", writeTemp(t, p.authority.PEM())
	return p
}

// token returns a new credential, and serves the list as the present key signs it.
func (p *partner) token() string {
	p.Serve("/list", p.List().Spec.Token)
	return p.Issue(testissuer.Claims()).Token
}

// certify gives the partner a new key, whose leaf has a common name and maybe a URI name.
func (p *partner) certify(authority *testserver.Authority, commonName, uri string) {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: commonName, Country: []string{"EU"}}, DNSNames: []string{"127.0.0.1", "idp.example"}}
	if name, _ := url.Parse(uri); uri != "" {
		template.URIs = []*url.URL{name}
	}
	leaf, key := authority.Sign(p.t, template)
	p.Keys[0] = &sdjwt.PrivateKey{Signer: key, Algorithm: sdjwt.ES256, Certificates: [][]byte{leaf.Raw}}
}

// expect asserts the exit code, and words of the claims or of the message.
func (p *partner) expect(token string, code int, text string, flags ...string) {
	p.t.Helper()
	r := runAt(p.t, p.now, token, append([]string{"verify", "--no-key-binding", "--ca-file", p.caFile}, flags...)...)
	if r.code != code || (r.stdout != "") != (code == 0) || !strings.Contains(r.stdout+r.stderr, text) {
		p.t.Errorf("%q: got %+v, want %d and %q", flags, r, code, text)
	}
}

func (p *partner) didDocument(relationship string) string {
	return toJSON(map[string]any{
		"id": p.ISS, relationship: []string{"#" + p.Signer().ID},
		"verificationMethod": []any{map[string]any{"id": p.ISS + "#" + p.Signer().ID, "controller": p.ISS, "publicKeyJwk": p.Signer().Public()}},
	})
}

func toJSON(value any) string {
	text, _ := json.Marshal(value)
	return string(text)
}

const shown, otherIssuer = `"team": "shop"`, "UntrustedIssuer: the token's issuer is not"

func TestVerifyFindsTheKeysOfAnIssuer(t *testing.T) {
	for way, publish := range map[string]func(*partner){
		"metadata": func(p *partner) {
			p.Serve("/.well-known/jwt-vc-issuer/tenant", toJSON(map[string]any{"issuer": p.ISS, "jwks": p.JWKS()}))
		},
		"did:web": func(p *partner) {
			p.ISS = "did:web:" + url.QueryEscape(strings.TrimPrefix(p.URL, "https://"))
			p.Serve("/.well-known/did.json", p.didDocument("assertionMethod"))
		},
		"did:key": func(p *partner) { p.ISS, _ = did.FromKey(p.Signer().Public().Key) },
		"did:jwk": func(p *partner) { p.ISS = "did:jwk:" + jose.Encode(p.JWKS().Keys[0].Raw) },
	} {
		t.Run(way, func(t *testing.T) {
			p := newPartner(t)
			publish(p)
			issuer, token := p.ISS, p.token()
			p.expect(token, 2, "one of --issuer, --ca-bundle and --jwks is required")
			p.expect(token, 1, otherIssuer, "--issuer", p.URL+"/other")
			if p.Requests() != 0 {
				t.Error("a token that is not the issuer's started a fetch")
			}
			p.expect(token, 0, shown, "--issuer", issuer)

			p.Statuses.Set(1, statuslist.Revoked)
			p.expect(p.token(), 1, "Revoked", "--issuer", issuer)
			p.certify(p.authority, "forger", "") // the token brings this key along
			p.expect(p.token(), 1, "BadSignature", "--issuer", issuer)
		})
	}
}

func TestVerifySaysWhyAnIssuersKeysCannotBeHad(t *testing.T) {
	p := newPartner(t)
	p.expect(p.token(), 1, "Unavailable: the issuer's keys cannot be fetched: the server answered 404", "--issuer", p.ISS)
	p.expect(p.token(), 2, "--issuer: only did:key, did:jwk and did:web", "--issuer", "did:example:1")
	p.expect(p.token(), 2, "--issuer: the issuer must be a DID, or an https URL", "--issuer", "issuer.example")
	p.caFile = writeTemp(t, testserver.NewAuthority(t, nil).PEM())
	p.expect(p.token(), 1, "hint: give the server's certificate authority with --ca-file", "--issuer", p.ISS)
}

func TestVerifyChecksTheIssuerBesideGivenKeys(t *testing.T) {
	p := newPartner(t)
	keys, issuer := writeTemp(t, []byte(toJSON(p.JWKS()))), p.ISS
	p.expect(p.token(), 0, shown, "--jwks", keys, "--issuer", issuer)
	for _, p.ISS = range []string{issuer + "2", ""} {
		p.expect(p.token(), 1, otherIssuer, "--jwks", keys, "--issuer", issuer)
		p.expect(p.token(), 0, shown, "--jwks", keys)
	}
}

func TestVerifyTakesADIDDocumentAsKeys(t *testing.T) {
	p := newPartner(t)
	p.ISS = "did:example:partner"
	document := p.didDocument("assertionMethod")
	for _, text := range []string{document, "\uFEFF" + document + "\r\n", `{"didDocumentMetadata": {}, "didDocument": ` + document + `}`} {
		p.expect(p.token(), 0, shown, "--jwks", writeTemp(t, []byte(text)))
	}
	p.expect(p.token(), 2, "no key that may sign credentials", "--jwks", writeTemp(t, []byte(p.didDocument("authentication"))))
	p.expect(p.token(), 2, "DID is deactivated", "--jwks", writeTemp(t, []byte(`{"didDocumentMetadata": {"deactivated": true}, "didDocument": `+document+`}`)))
	p.ISS = "did:example:other"
	p.expect(p.token(), 1, otherIssuer, "--jwks", writeTemp(t, []byte(document)))
}

func TestVerifyWithACABundle(t *testing.T) {
	const a, b, subject = "https://idp.example/tenant-a", "https://idp.example/tenant-b", "CN=PID DS 01,C=EU"
	p := newPartner(t)
	under := func(flags ...string) []string { return append(flags, "--ca-bundle", p.caFile) }
	for _, p.ISS = range []string{"", a} {
		p.certify(p.authority, "PID DS 01", a)
		p.expect(p.token(), 0, shown, under("--issuer", a)...)
		p.certify(p.authority, "PID DS 01", b)
		p.expect(p.token(), 1, "UntrustedIssuer: the x5c leaf does not name the issuer", under("--issuer", a)...)
		p.certify(p.authority, "PID DS 01", "")
		p.expect(p.token(), 0, shown, under("--issuer", a, "--subject", subject)...)
		p.expect(p.token(), 0, shown, "--subject", subject, "--ca-bundle", writeTemp(t, p.authority.Certificate.Raw))
		p.expect(p.token(), 1, "UntrustedIssuer: the x5c leaf's subject", under("--subject", "CN=PID DS 01")...)
	}
	token := p.token()
	p.expect(token, 1, otherIssuer, under("--issuer", b, "--subject", subject)...)
	p.expect(token, 1, "UntrustedIssuer: the x5c chain is out of date", under("--subject", subject, "--at", "2020-01-01T00:00:00Z")...)
	p.expect(token, 2, "needs --issuer or --subject", under()...)
	p.expect(token, 2, "need --ca-bundle", "--issuer", a, "--subject", subject)
	p.expect(token, 2, "either --jwks or --ca-bundle", under("--issuer", a, "--jwks", p.caFile)...)
	p.expect(token, 2, "--subject: it is not a name like", under("--subject", "PID DS 01")...)
	p.expect(token, 2, "no certificate", "--issuer", a, "--ca-bundle", writeTemp(t, nil))

	p.certify(p.authority, "Lists", "")
	byListSigner := p.token()
	p.expect(token, 1, "StatusUnknown: the status list's signer is not trusted", under("--subject", subject)...)
	p.expect(token, 0, shown, under("--subject", subject, "--status-subject", "CN=Lists,C=EU")...)
	p.expect(byListSigner, 1, "only status lists", under("--subject", subject, "--status-subject", "CN=Lists,C=EU")...)

	p.certify(nil, "PID DS 01", a)
	p.expect(p.token(), 1, "does not lead to the trusted CA bundle", under("--subject", subject)...)
}

func TestVerifyChecksTheAgeOfAList(t *testing.T) {
	p := newPartner(t)
	keys, token := writeTemp(t, []byte(toJSON(p.JWKS()))), p.token()
	p.now = p.now.Add(30 * time.Minute)
	p.expect(token, 0, shown, "--jwks", keys, "--max-status-age", "31m")
	p.expect(token, 1, "StatusUnknown: the status list was signed at", "--jwks", keys, "--max-status-age", "29m")
	p.token()
	p.now = p.now.Add(-30 * time.Minute)
	p.expect(token, 1, "StatusUnknown: the status list is dated in the future", "--jwks", keys)
}
