package keystore_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const corpInVault = "sdjwt-platform.corp"

func vaultWithKey(t *testing.T) *teststore.Vault {
	t.Parallel()
	vault := teststore.StartVault(t)
	vault.Create(corpInVault, sdjwt.ES256)
	return vault
}

func write(t *testing.T, path, text string) {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestAKeyThatIsMadeAgainSignsNothingEvenBeforeTheNextLook(t *testing.T) {
	vault := vaultWithKey(t)
	key := watch(t, vault.Settings(), time.Hour).key()
	vault.Delete(corpInVault)
	vault.Create(corpInVault, sdjwt.ES256)
	if token, err := issue(key); !errors.Is(err, keystore.ErrUnavailable) || !strings.Contains(err.Error(), "does not match") {
		t.Errorf("got %q, %v", token, err)
	}
}

func TestVaultsRefusalsSayWhatIsWrong(t *testing.T) {
	vault := vaultWithKey(t)
	r := watch(t, vault.Settings(), often)
	first := r.key()
	vault.Rotate(corpInVault)
	vault.Write("transit/keys/"+corpInVault+"/config", teststore.Fields{"min_encryption_version": "2"})
	r.await(keystore.Query{Owner: corp, Version: "1", Thumbprint: first.ID}, keystore.ErrDisabled, "version 1")

	vault.Delete(corpInVault)
	vault.Write("transit/keys/"+corpInVault, teststore.Fields{"type": "aes256-gcm96"})
	r.await(keystore.Query{Owner: corp}, keystore.ErrUnfit, "ECDSA")

	// A key that can be read, but not used, is not ready. Nor is a missing mount a missing key.
	vault.Delete(corpInVault)
	vault.Create(corpInVault, sdjwt.ES256)
	vault.Write("sys/policies/acl/"+teststore.Policy, teststore.Fields{"policy": `path "*" { capabilities = ["read"] }`})
	watch(t, vault.Settings(), 0).await(keystore.Query{Owner: corp}, keystore.ErrUnavailable, "POST transit/sign/"+corpInVault+" with 403")
	watch(t, strings.Replace(vault.Settings(), "{", "{mount: typo, ", 1), 0).await(keystore.Query{Owner: corp}, keystore.ErrUnavailable, "no handler")
}

func TestATokenFileIsReadAgain(t *testing.T) {
	vault := vaultWithKey(t)
	old := vault.NewToken()
	r := watch(t, vault.Settings(), often)
	r.key()
	vault.Write("auth/token/revoke", teststore.Fields{"token": old})
	r.await(keystore.Query{Owner: corp}, keystore.ErrUnavailable, "403")
	write(t, vault.TokenFile, "two words")
	r.await(keystore.Query{Owner: corp}, keystore.ErrUnavailable, "one token and nothing else")
	vault.NewToken()
	must(issue(r.key()))
}

func TestTheCAFileIsFollowedAndTheNamespaceIsSent(t *testing.T) {
	vault := vaultWithKey(t)
	proxy := testserver.InFrontOf(t, vault.URL, func(w http.ResponseWriter, r *http.Request) bool {
		namespace := r.Header.Get("X-Vault-Namespace")
		if r.Header.Del("X-Vault-Namespace"); namespace != "teams/platform" {
			w.WriteHeader(http.StatusTeapot)
		}
		return namespace != "teams/platform"
	})
	authority, file := testserver.NewAuthority(t, nil), filepath.Join(t.TempDir(), "ca.crt")
	proxy.TLS = &tls.Config{Certificates: []tls.Certificate{authority.Loopback(t)}}
	proxy.StartTLS()
	write(t, file, string(testserver.NewAuthority(t, nil).PEM()))
	r := watch(t, fmt.Sprintf("vault: {address: %q, caFile: %q, namespace: teams/platform, tokenFile: %q}", proxy.URL, file, vault.TokenFile), often)
	r.await(keystore.Query{Owner: corp}, keystore.ErrUnavailable, "unknown authority")
	write(t, file, string(authority.PEM()))
	must(issue(r.key()))
}

func TestTheTokenFollowsNoRedirectAndIsInNoError(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "token")
	write(t, file, "hvs.hunter2")
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the redirect was followed") }))
	defer elsewhere.Close()
	for want, handler := range map[string]http.HandlerFunc{
		"307": func(w http.ResponseWriter, r *http.Request) {
			http.Redirect(w, r, elsewhere.URL, http.StatusTemporaryRedirect)
		},
		"bad token (redacted)": func(w http.ResponseWriter, r *http.Request) {
			http.Error(w, fmt.Sprintf(`{"errors": ["bad token\n%s"]}`, r.Header.Get("X-Vault-Token")), http.StatusForbidden)
		},
		"404 Not Found":  http.NotFound, // a proxy's, which does not mean that the key is gone
		"is not Vault's": func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header) },
	} {
		server := httptest.NewServer(handler)
		t.Cleanup(server.Close)
		r := watch(t, fmt.Sprintf("vault: {address: %q, tokenFile: %q}", server.URL, file), 0)
		if err := r.await(keystore.Query{Owner: corp}, keystore.ErrUnavailable, want).Err; strings.Contains(err.Error(), "hunter2") {
			t.Error(err)
		}
	}
}

func TestThrottlingIsBackedOffFrom(t *testing.T) {
	vault := vaultWithKey(t)
	var toRefuse, refused atomic.Int64
	proxy := testserver.InFrontOf(t, vault.URL, func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method != http.MethodPost || toRefuse.Add(-1) < 0 {
			return false
		}
		refused.Add(1)
		w.WriteHeader(http.StatusTooManyRequests)
		return true
	})
	proxy.Start()
	r := watch(t, strings.Replace(vault.Settings(), vault.URL, proxy.URL, 1), 0)
	key := r.key()
	toRefuse.Store(1)
	must(issue(key)) // one refusal is absorbed

	toRefuse.Store(1000)
	refused.Store(0)
	for range 200 {
		if _, err := issue(key); !errors.Is(err, keystore.ErrUnavailable) || !strings.Contains(err.Error(), "429") {
			t.Fatal(err)
		}
	}
	if refused.Load() > 12 {
		t.Errorf("200 signatures made %d requests", refused.Load())
	}
	toRefuse.Store(0)
	must(issue(r.key()))
}

func TestTheClientCertificateIsShownAndFollowed(t *testing.T) {
	vault, dir := vaultWithKey(t), t.TempDir()
	proxy, authority := testserver.InFrontOf(t, vault.URL, func(http.ResponseWriter, *http.Request) bool { return false }), testserver.NewAuthority(t, nil)
	proxy.TLS = &tls.Config{Certificates: []tls.Certificate{authority.Loopback(t)}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: authority.Pool()}
	proxy.StartTLS()
	testserver.NewAuthority(t, nil).WriteLoopback(t, dir)
	write(t, dir+"/vault-ca.crt", string(authority.PEM()))
	r := watch(t, fmt.Sprintf("vault: {address: %q, tokenFile: %q, caFile: %[3]s/vault-ca.crt, certFile: %[3]s/tls.crt, keyFile: %[3]s/tls.key}", proxy.URL, vault.TokenFile, dir), often)
	r.await(keystore.Query{Owner: corp}, keystore.ErrUnavailable, "certificate")
	authority.WriteLoopback(t, dir)
	must(issue(r.key()))
}

// The balancer sends only new connections to the node that is well.
func TestASealedNodeIsLeftForAnother(t *testing.T) {
	vault, sealed := vaultWithKey(t), teststore.StartVault(t)
	sealed.Write("sys/seal", teststore.Fields{})
	var open sync.Map
	var sealing atomic.Bool
	toSealed := httputil.NewSingleHostReverseProxy(must(url.Parse(sealed.URL)))
	balancer := testserver.InFrontOf(t, vault.URL, func(w http.ResponseWriter, r *http.Request) bool {
		early, _ := open.LoadOrStore(r.RemoteAddr, !sealing.Load())
		stuck := sealing.Load() && early.(bool)
		if stuck {
			toSealed.ServeHTTP(w, r)
		}
		return stuck
	})
	balancer.Start()
	key := watch(t, strings.Replace(vault.Settings(), vault.URL, balancer.URL, 1), time.Hour).key()
	sealing.Store(true)
	if _, err := issue(key); err != nil {
		t.Error(err)
	}
}
