package webhook

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestAStatusListOfAnEarlierTimeIsNotImplemented(t *testing.T) {
	f := newFixture(t)
	for query, want := range map[string]int{
		"?time=1700000000": http.StatusNotImplemented, "?a=b&time=": http.StatusNotImplemented,
		"": http.StatusOK, "?runtime=1700000000": http.StatusOK,
	} {
		response := f.serve(newRequest("GET /v1/status/shop/corp-0"+query, ""))
		if response.Code != want || strings.HasPrefix(response.Body.String(), "ey") != (want == http.StatusOK) {
			t.Errorf("%q: %d %s", query, response.Code, response.Body)
		}
	}
}

func (f *fixture) addPlainKey(t *testing.T, namespace, name string) {
	key := testissuer.New(t, namespace, name, time.Now)
	key.Format = sdjwt.FormatJWT
	f.Cluster.SetKey(objects.Key(key.Object()))
}

func TestEachKindOfKeyIsDiscoveredInItsOwnWayAlone(t *testing.T) {
	f := newFixture(t)
	f.addPlainKey(t, "shop", "plain")
	f.addPlainKey(t, "v1", "auth")
	for path, want := range map[string]int{
		"/shop/plain/.well-known/openid-configuration":     http.StatusOK,
		"/v1/auth/.well-known/jwks.json":                   http.StatusOK,
		"/.well-known/jwt-vc-issuer/shop/plain":            http.StatusNotFound,
		"/shop/corp/.well-known/openid-configuration":      http.StatusNotFound,
		"/shop/corp/.well-known/jwks.json":                 http.StatusNotFound,
		"/v1/auth/shop/p/.well-known/openid-configuration": http.StatusUnauthorized, // a client's path, behind Envoy
	} {
		if response := f.serve(newRequest("GET "+path, "")); response.Code != want {
			t.Errorf("%s: got %d %s, want %d", path, response.Code, response.Body, want)
		}
	}
}
