package operations

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"
	authenticationv1 "k8s.io/api/authentication/v1"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/markdown"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An oidcSite runs the recipes of docs/jwt.md. Its verifier stands in for sdjwt.example.com.
type oidcSite struct {
	*site
	address, tlsDir string
	authority       *testserver.Authority
	https           *http.Client
	vault           *teststore.Vault
}

// recipes returns the blocks below a heading, with the verifier's address.
func (o *oidcSite) recipes(t *testing.T, heading string) (texts []string) {
	for _, block := range markdown.Read(t, filepath.Join(testcluster.Root(), "docs", "jwt.md")).Blocks {
		if block.Heading == heading {
			texts = append(texts, strings.ReplaceAll(block.Text, "sdjwt.example.com", o.address))
		}
	}
	return texts
}

func newOIDCSite(t *testing.T) *oidcSite {
	o := &oidcSite{tlsDir: t.TempDir(), authority: testserver.NewAuthority(t, nil)}
	o.authority.WriteLoopback(t, o.tlsDir)
	o.https = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: o.authority.Pool()}}}
	reserved := testserver.Listen(t)
	o.address = reserved.Addr().String()
	config := strings.Replace(o.recipes(t, "Kubernetes")[0], "# certificateAuthority: PEM, for a private CA", fmt.Sprintf("certificateAuthority: %q", o.authority.PEM()), 1)
	o.site = newSite(t, testcluster.Root(), func(env *envtest.Environment) {
		env.ControlPlane.GetAPIServer().Configure().Set("authentication-config", writeFile(t, "authentication.yaml", config))
	})
	o.vault = teststore.StartVault(t)
	for _, namespace := range []string{"platform", "shop"} {
		o.kubectl.Run(t, "create", "namespace", namespace)
	}
	program := current(t)
	must(t, reserved.Close())
	o.run(program, "verifier", "--https-listen", o.address, "--tls-dir", o.tlsDir)
	return o
}

func (o *oidcSite) issuer(key string) string { return "https://" + o.address + "/platform/" + key }

// token has a key of the namespace platform sign claims there, where it needs no grant.
func (o *oidcSite) token(name, key, claims string) string {
	o.apply("platform", fmt.Sprintf(`---
{apiVersion: sdjwt.dev/v1alpha1, kind: SDCredential, metadata: {name: %s},
 spec: {issuerKeyRef: {name: %s}, serviceAccountName: orders, holder: {binding: None}, duration: 15m, claims: %s}}`, name, key, claims))
	return string(o.secret("platform", name)["credential"])
}

// A relyingParty returns nil if it takes a token that has its audience.
type relyingParty struct {
	audience string
	takes    func(token string) error
	// The words of its refusals.
	otherTeam, otherAudience string
}

func (o *oidcSite) vaultParty() relyingParty {
	script := o.recipes(o.T, "Vault")
	run := func(text string) error {
		shell := o.vault.CLI("set -e\n" + text)
		shell.Dir = o.tlsDir
		if output, err := shell.CombinedOutput(); err != nil || strings.Contains(text, "login") && !strings.Contains(string(output), `"shop"`) {
			return fmt.Errorf("%w\n%s", errors.Join(err, errors.New("vault refuses")), output)
		}
		return nil
	}
	must(o, run(script[0]))
	return relyingParty{"vault", func(token string) error {
		must(o, os.WriteFile(filepath.Join(o.tlsDir, "credential"), []byte(token), 0o600))
		return run(script[1])
	}, `claim "team" does not match`, "audience"}
}

func (o *oidcSite) kubernetesParty() relyingParty {
	return relyingParty{"cluster", func(token string) error {
		review := &authenticationv1.TokenReview{Spec: authenticationv1.TokenReviewSpec{Token: token}}
		if must(o, o.Client.Create(o.Context(), review)); !review.Status.Authenticated {
			return fmt.Errorf("the API server refuses: %s", review.Status.Error)
		}
		config := rest.AnonymousClientConfig(o.Config)
		config.BearerToken = token
		user, err := testcluster.NewClient(config)
		var who authenticationv1.SelfSubjectReview
		if err == nil {
			err = user.Create(o.Context(), &who)
		}
		if got := who.Status.UserInfo; err == nil && (got.Username != "sdjwt:system:serviceaccount:platform:orders" || !slices.Contains(got.Groups, "sdjwt:shop")) {
			o.Errorf("signed in as %+v", got)
		}
		return err
	}, "required claim team value does not match", "expected audience"}
}

func (o *oidcSite) libraryParty(key string) relyingParty {
	ctx := oidc.ClientContext(o.Context(), o.https)
	var provider *oidc.Provider
	testcluster.Eventually(o, func() (err error) { provider, err = oidc.NewProvider(ctx, o.issuer(key)); return err })
	verifier := provider.Verifier(&oidc.Config{ClientID: "library"})
	return relyingParty{"library", func(token string) error {
		verified, err := verifier.Verify(ctx, token)
		var claims struct{ Team string }
		if err == nil && (verified.Claims(&claims) != nil || claims.Team != "shop") {
			err = errors.New("the team is " + claims.Team)
		}
		return err
	}, "the team is sales", "expected audience"}
}

func (o *oidcSite) wantRefusal(what string, err error, words string) {
	o.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		o.Errorf("%s: got %v, want a refusal with %q", what, err, words)
	}
}

func (o *oidcSite) gives(token, want string) func() error {
	return func() error {
		got, err := bodyOf(o.https.Post("https://"+o.address+"/v1/verify/shop/bearer", "application/jwt", strings.NewReader(token))) //nolint:bodyclose // bodyOf closes it
		if err == nil && !strings.Contains(got, want) {
			err = fmt.Errorf("the verifier answers %s, want %s", got, want)
		}
		return err
	}
}

func TestServicesThatKnowOnlyOpenIDConnect(t *testing.T) {
	o := newOIDCSite(t)
	kms := teststore.StartKMS(t)
	stores := teststore.Entry("vault", "platform", o.vault) + teststore.Entry("kms", "platform", kms)
	o.run(current(t), "controller", "--public-url", "https://"+o.address, "--key-stores", writeFile(t, "stores.yaml", stores))
	o.kubectl.Input(o.recipes(t, "Plain JWTs")[0]+"---\n"+o.recipes(t, "Your own service")[0]).Run(t, "apply", "-f", "-")

	orders := string(o.secret("shop", "orders")["credential"])
	parties := []relyingParty{o.libraryParty("cloud"), o.vaultParty(), o.kubernetesParty()}
	must(t, parties[1].takes(orders))
	o.checkLoginsThroughARotation(parties)
	o.checkTheCommand(orders)
	o.checkKeyStores(stores, map[string]teststore.Server{"vault": o.vault, "kms": kms})

	testcluster.Eventually(t, o.gives(orders, `"valid":true`))
	o.patch("shop", "sdcredential/orders", `{"spec": {"state": "Revoked"}}`)
	testcluster.Eventually(t, o.gives(orders, `"reason":"Revoked"`))
	must(t, parties[1].takes(orders)) // as the manual warns

	o.apply("shop", `---
{apiVersion: sdjwt.dev/v1alpha1, kind: SDCredential, metadata: {name: greedy},
 spec: {issuerKeyRef: {name: cloud, namespace: platform}, holder: {binding: None}, duration: 15m, claims: {aud: library, team: shop}}}`)
	o.kubectl.Run(t, "wait", "-n", "shop", "sdcredential/greedy", "--timeout=90s", `--for=jsonpath={.status.conditions[?(@.type=="Ready")].reason}=`+v1alpha1.ReasonNotGranted)
}

func (o *oidcSite) checkLoginsThroughARotation(parties []relyingParty) {
	list := o.kubectl.Run(o, "get", "statuslists", "-n", "platform", "-o", "jsonpath={.items[0].spec.token}")
	var before []string
	for _, party := range parties {
		token := o.token(party.audience, "cloud", "{team: shop, aud: "+party.audience+"}")
		testcluster.Eventually(o, func() error { return party.takes(token) }) // the API server tries discovery every 10 seconds
		before = append(before, token)
		o.wantRefusal(party.audience, party.takes(o.token(party.audience+"-sales", "cloud", "{team: sales, aud: "+party.audience+"}")), party.otherTeam)
		o.wantRefusal(party.audience, party.takes(o.token(party.audience+"-other", "cloud", "{team: shop, aud: other}")), party.otherAudience)
		if party.takes(list) == nil || !strings.HasPrefix(list, "ey") {
			o.Errorf("%s takes the status list %q", party.audience, list)
		}
	}

	o.patch("platform", "issuerkey/cloud", `{"metadata": {"annotations": {"sdjwt.dev/rotate": "now"}}, "spec": {"rotation": {"publishAhead": "2s"}}}`)
	var key v1alpha1.IssuerKey
	testcluster.Eventually(o, func() error {
		must(o, o.Client.Get(o.Context(), client.ObjectKey{Namespace: "platform", Name: "cloud"}, &key))
		keys, err := bodyOf(o.https.Get(o.issuer("cloud") + "/.well-known/jwks.json")) //nolint:bodyclose // bodyOf closes it
		if key.Status.ActiveKeyID == keyIDOf(o.T, before[0]) || !strings.Contains(keys, key.Status.ActiveKeyID) {
			return errors.Join(err, errors.New("the key has not rotated"))
		}
		return nil
	})
	for i, party := range parties {
		after := o.token(party.audience+"-after", "cloud", "{team: shop, aud: "+party.audience+"}")
		if err := errors.Join(party.takes(after), party.takes(before[i])); err != nil || keyIDOf(o.T, after) != key.Status.ActiveKeyID {
			o.Errorf("%s, with the kid %s: %v", party.audience, keyIDOf(o.T, after), err)
		}
	}
}

// checkTheCommand has sdjwt find the keys by discovery, and write the files that the verifier serves.
func (o *oidcSite) checkTheCommand(token string) {
	sdjwt, dir := command.New(programs.Current(o, "sdjwt")), o.TempDir()
	var claims struct{ Team string }
	output := sdjwt.Input(token).Run(o, "verify", "--format", "jwt", "--issuer", o.issuer("cloud"), "--audience", "vault", "--ca-file", filepath.Join(o.tlsDir, "ca.crt"))
	if json.Unmarshal([]byte(output), &claims) != nil || claims.Team != "shop" {
		o.Errorf("sdjwt verify prints %s", output)
	}
	sdjwt.Input(o.kubectl.Run(o, "get", "issuerkey", "cloud", "-n", "platform", "-o", "yaml")).Run(o, "discovery", "--out", dir)
	for _, path := range []string{"/.well-known/openid-configuration", "/.well-known/jwks.json"} {
		if served, err := bodyOf(o.https.Get(o.issuer("cloud") + path)); err != nil || served != readFile(o, dir, path) { //nolint:bodyclose // bodyOf closes it
			o.Errorf("%s is served as %s (%v), and written as %s", path, served, err, readFile(o, dir, path))
		}
	}
}

func (o *oidcSite) checkKeyStores(file string, servers map[string]teststore.Server) {
	stores, err := keystore.Parse([]byte(file))
	must(o, err)
	for name, server := range servers {
		server.Create(stores.For(name, "platform").KeyName(client.ObjectKey{Namespace: "platform", Name: name}), sdjwt.RS256)
		o.apply("platform", fmt.Sprintf("---\n{apiVersion: sdjwt.dev/v1alpha1, kind: IssuerKey, metadata: {name: %[1]s}, spec: {format: jwt, algorithm: RS256, keyStore: %[1]s}}", name))
		must(o, o.libraryParty(name).takes(o.token("in-"+name, name, "{team: shop, aud: library}")))
	}
}
