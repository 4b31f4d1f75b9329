package policy

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// expectText asserts how a refusal starts, or a pass if want is empty.
func (f *fixture) expectText(p *Policy, presentation, want string) {
	f.t.Helper()
	_, err := p.Judge(f.t.Context(), Request{Presentation: presentation})
	if (err == nil) != (want == "") || !strings.HasPrefix(fmt.Sprint(err), want) {
		f.t.Fatalf("got %v, want %q", err, want)
	}
}

// leafOf takes a common name, and DNS and URI names as OpenSSL writes them.
func leafOf(commonName string, names ...string) x509.Certificate {
	leaf := x509.Certificate{Subject: pkix.Name{CommonName: commonName}}
	for _, name := range names {
		if kind, value, _ := strings.Cut(name, ":"); kind == "DNS" {
			leaf.DNSNames = append(leaf.DNSNames, value)
		} else {
			u, _ := url.Parse(value)
			leaf.URIs = append(leaf.URIs, u)
		}
	}
	return leaf
}

func TestWhichNamesOfALeafStandForTheIssuer(t *testing.T) {
	const host, a, b = "https://idp.example", "https://idp.example/tenant-a", "https://idp.example/tenant-b"
	const refused = "UntrustedIssuer: the x5c leaf does not name the issuer"
	root := testserver.NewAuthority(t, nil)
	for name, c := range map[string]struct{ issuer, names, want string }{
		"the tenant's own URI":           {a, "DNS:idp.example URI:" + a, ""},
		"one of several URIs":            {a, "URI:" + b + " URI:" + a, ""},
		"another tenant's URI":           {a, "DNS:idp.example URI:" + b, refused},
		"a host for a tenant":            {a, "DNS:idp.example", refused},
		"a host's URI for a tenant":      {a, "URI:" + host, refused},
		"a longer URI":                   {a, "URI:" + a + "b", refused},
		"a host for a tenant in a query": {host + "?tenant=a", "DNS:idp.example", refused},
		"a host for itself":              {host, "DNS:IDP.example", ""},
		"a host with a final slash":      {host + "/", "DNS:idp.example URI:" + host, ""},
		"a host that a URI repeats":      {host, "DNS:idp.example URI:idp.example", ""},
		"a tenant's leaf for the host":   {host, "DNS:idp.example URI:" + b, refused},
		"another port's leaf":            {host, "DNS:idp.example URI:" + host + ":8443", refused},
		"a workload's leaf for the host": {host, "DNS:idp.example URI:spiffe://idp.example/web", refused},
	} {
		for _, iss := range []string{c.issuer, ""} {
			t.Run(name+", iss "+iss, func(t *testing.T) {
				f := newFixture(t)
				p := f.partner()
				p.ISS, p.Keys[0] = iss, certified(t, root, leafOf("signer", strings.Fields(c.names)...))
				p.serveList()
				f.expectText(f.policy("shop/p", trusting(v1alpha1.TrustedIssuer{Issuer: c.issuer, CABundle: string(root.PEM())})), p.present(), c.want)
			})
		}
	}
}

func TestSubjects(t *testing.T) {
	const issuer, refused = "https://pid.example", "UntrustedIssuer: the x5c leaf's subject"
	root := testserver.NewAuthority(t, nil)
	longer := x509.Certificate{Subject: pkix.Name{CommonName: "PID DS 01", Organization: []string{"Other"}}}
	for name, c := range map[string]struct {
		leaf   x509.Certificate
		signer *testserver.Authority
		iss    any
		want   string
	}{
		"no iss":                  {leafOf("PID DS 01"), root, nil, ""},
		"the entry's iss":         {leafOf("PID DS 01"), root, issuer, ""},
		"another iss":             {leafOf("PID DS 01"), root, issuer + "/2", "UntrustedIssuer: the token's issuer"},
		"an empty iss":            {leafOf("PID DS 01"), root, "", "UntrustedIssuer: the token's issuer"},
		"an iss that is no text":  {leafOf("PID DS 01"), root, []any{"https://other.example"}, "UntrustedIssuer: the token's issuer"},
		"a longer name":           {leafOf("PID DS 011"), root, nil, refused},
		"a shorter name":          {leafOf("PID DS 0"), root, nil, refused},
		"a further attribute":     {longer, root, nil, refused},
		"two attributes in one":   {leafOf("Second,O=Example"), root, nil, refused},
		"only the issuer's names": {leafOf("web", "DNS:pid.example", "URI:"+issuer), root, issuer, refused},
		"another authority":       {leafOf("PID DS 01"), testserver.NewAuthority(t, nil), nil, "UntrustedIssuer: the x5c chain"},
		"its own signature":       {leafOf("PID DS 01"), nil, nil, "UntrustedIssuer: the x5c chain"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			p, claims := f.partner(), testissuer.Claims()
			p.ISS, p.Keys[0] = "", certified(t, c.signer, c.leaf)
			if c.iss != nil {
				claims["iss"] = c.iss
			}
			p.serveList()
			entry := v1alpha1.TrustedIssuer{Issuer: issuer, CABundle: string(root.PEM()), Subjects: []string{"CN=Second,O=Example", "CN=PID DS 01"}}
			f.expectText(f.policy("shop/p", trusting(entry)), p.Issue(claims).Present(), c.want)
		})
	}
}

func TestStatusSubjects(t *testing.T) {
	root := testserver.NewAuthority(t, nil)
	signer, named := certified(t, root, leafOf("Signer", "DNS:pid.example")), certified(t, root, leafOf("Lists", "DNS:pid.example"))
	lists, foreign := certified(t, root, leafOf("Lists")), certified(t, testserver.NewAuthority(t, nil), leafOf("Lists"))
	const untrusted = "StatusUnknown: the status list's signer is not trusted"
	for name, c := range map[string]struct {
		subjects, statusSubjects string
		credential, list         string
		want                     string
	}{
		"a listed signer of lists":        {"CN=Signer", "CN=Lists", "signer", "lists", ""},
		"beside a signer that is named":   {"", "CN=Lists", "signer", "lists", ""},
		"the credentials' signer":         {"CN=Signer", "CN=Lists", "signer", "signer", ""},
		"one that is not listed":          {"CN=Signer", "", "signer", "lists", untrusted},
		"one with a longer name":          {"CN=Signer", "CN=List", "signer", "lists", untrusted},
		"one of another authority":        {"CN=Signer", "CN=Lists", "signer", "foreign", untrusted},
		"it signs no credential":          {"CN=Signer", "CN=Lists", "lists", "lists", "UntrustedIssuer: the x5c leaf may sign only status lists"},
		"even if it names the issuer":     {"", "CN=Lists", "named", "named", "UntrustedIssuer: the x5c leaf may sign only status lists"},
		"unless it is among the subjects": {"CN=Lists", "CN=Lists", "lists", "lists", ""},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			p := f.partner()
			keys := map[string]*sdjwt.PrivateKey{"signer": signer, "named": named, "lists": lists, "foreign": foreign}
			p.ISS, p.Keys[0] = "https://pid.example", keys[c.list]
			p.serveList()
			p.Keys[0] = keys[c.credential]
			entry := v1alpha1.TrustedIssuer{Issuer: p.ISS, CABundle: string(root.PEM()), Subjects: strings.Fields(c.subjects), StatusSubjects: strings.Fields(c.statusSubjects)}
			f.expectText(f.policy("shop/p", trusting(entry)), p.present(), c.want)
		})
	}
}

func TestASubjectThatIsNoNameFailsThePolicy(t *testing.T) {
	f, bundle := newFixture(t), string(testserver.NewAuthority(t, nil).PEM())
	for want, entry := range map[string]v1alpha1.TrustedIssuer{
		"spec.issuers[0].subjects[1]: ":       {Issuer: "a", CABundle: bundle, Subjects: []string{"CN=a", "PID DS 01"}},
		"spec.issuers[0].statusSubjects[0]: ": {Issuer: "a", CABundle: bundle, StatusSubjects: []string{" "}},
		"spec.issuers[0].subjects: ":          {Issuer: "a", JWKS: f.corp.JWKS(), Subjects: []string{"CN=a"}},
		"spec.issuers[0].maxStatusAge: ":      {Issuer: "a", CABundle: bundle, MaxStatusAge: "0s"},
	} {
		object := f.corp.Policy("p")
		object.Spec.Issuers[0] = entry
		if err := Check(objects.Policy(object)); !strings.HasPrefix(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
