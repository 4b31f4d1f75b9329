package keystore_test

import (
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A loginRig watches a Vault that takes JWT logins, through a proxy that counts them.
type loginRig struct {
	rig
	vault  *teststore.Vault
	issuer crypto.Signer
	file   string

	logins     atomic.Int64
	loginsHang atomic.Bool
}

func watchWithLogin(t *testing.T, ttl string) *loginRig {
	r := &loginRig{vault: vaultWithKey(t), issuer: must(sdjwt.GenerateKey(sdjwt.ES256)).Signer, file: filepath.Join(t.TempDir(), "jwt")}
	public := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(r.issuer.Public()))})
	r.vault.Write("sys/auth/oidc/ci", teststore.Fields{"type": "jwt"})
	r.vault.Write("auth/oidc/ci/config", teststore.Fields{"jwt_validation_pubkeys": string(public)})
	r.setTTL(ttl)
	proxy := testserver.InFrontOf(t, r.vault.URL, func(w http.ResponseWriter, request *http.Request) bool {
		switch {
		case strings.HasSuffix(request.URL.Path, ".denied"):
			w.WriteHeader(http.StatusForbidden)
			return true
		case !strings.HasSuffix(request.URL.Path, "/login"):
			return false
		}
		if r.logins.Add(1); !r.loginsHang.Load() {
			return false
		}
		_, _ = io.Copy(io.Discard, request.Body) // or else the server would not see the client leave
		<-request.Context().Done()
		return true
	})
	proxy.Start()
	r.rig = watch(t, fmt.Sprintf("vault: {address: %q, login: {mount: oidc/ci, role: sdjwt, tokenFile: %q}}", proxy.URL, r.file), time.Second)
	r.project("vault")
	return r
}

func (r *loginRig) setTTL(ttl string) {
	r.vault.Write("auth/oidc/ci/role/sdjwt", teststore.Fields{
		"role_type": "jwt", "user_claim": "sub", "bound_audiences": "vault",
		"token_policies": teststore.Policy, "token_no_default_policy": "true", "token_ttl": ttl, "token_max_ttl": ttl,
	})
}

func (r *loginRig) project(audience string) {
	claims := jwt.MapClaims{"sub": "controller", "aud": audience, "iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix()}
	write(r.T, r.file, must(jwt.NewWithClaims(jwt.SigningMethodES256, claims).SignedString(r.issuer)))
}

// signUntil signs without a failure until there have been so many logins.
func (r *loginRig) signUntil(key *sdjwt.PrivateKey, logins int64) {
	r.Helper()
	testcluster.Eventually(r, func() error {
		seen := r.logins.Load()
		if _, err := issue(key); err != nil {
			r.Fatal(err)
		}
		if seen < logins {
			return fmt.Errorf("%d logins", seen)
		}
		return nil
	})
}

func TestAJWTLoginIsRenewedAndRepeatedWhenItsTokenIsRevoked(t *testing.T) {
	r := watchWithLogin(t, "3s")
	r.project("another")
	r.await(keystore.Query{Owner: corp}, keystore.ErrUnavailable, "logging in")
	r.project("vault")
	key := r.key()
	r.setTTL("1h")
	r.logins.Store(0)
	for start := time.Now(); time.Since(start) < 4*time.Second; time.Sleep(often) { // past the first token's end
		must(issue(key))
	}
	if count := r.logins.Swap(0); count > 1 {
		t.Errorf("%d logins", count)
	}

	r.vault.Write("sys/leases/revoke-prefix/auth/oidc/ci", teststore.Fields{"sync": "true"})
	testcluster.Eventually(t, func() error { _, err := issue(r.key()); return err })
	if r.logins.Load() == 0 {
		t.Error("the revoked token still signs")
	}
}

// Only a login that comes before the token's end can hang and leave that token to sign with.
func TestALoginIsRenewedEarlyAndOneThatHangsStopsNoSignature(t *testing.T) {
	r := watchWithLogin(t, "30s")
	key := r.key()
	r.loginsHang.Store(true)
	r.signUntil(key, 2)
	for range 20 {
		must(issue(key))
	}
	if count := r.logins.Load(); count != 2 {
		t.Errorf("%d logins", count)
	}
}

func TestARefusalForOneKeyCostsTheOthersNoToken(t *testing.T) {
	r := watchWithLogin(t, "1h")
	key := r.key()
	r.project("another")
	r.await(keystore.Query{Owner: types.NamespacedName{Namespace: "platform", Name: "denied"}}, keystore.ErrUnavailable, "logging in")
	r.signUntil(key, 2)
}
