package podendpoint

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

type describesAll struct{ Issuer }

func (describesAll) Describe(context.Context, types.NamespacedName) (*v1alpha1.SDCredential, error) {
	return &v1alpha1.SDCredential{}, nil
}

// Without a scope, OpenID4VCI leaves a client only authorization_details, which the server lacks.
func TestTheConfigurationHasAScopeThatTheServerSupports(t *testing.T) {
	handler := New(Options{Issuer: describesAll{}, Answered: func(_, _ string) {}}).Handler()
	var both struct {
		Scopes         []string                          `json:"scopes_supported"`
		Configurations map[string]struct{ Scope string } `json:"credential_configurations_supported"`
	}
	for _, path := range []string{"/.well-known/oauth-authorization-server", "/.well-known/openid-credential-issuer/shop/billing"} {
		response := httptest.NewRecorder()
		handler.ServeHTTP(response, httptest.NewRequest(http.MethodGet, path, nil))
		if err := json.Unmarshal(response.Body.Bytes(), &both); err != nil || response.Header().Get("Pragma") != "no-cache" {
			t.Fatalf("%s: %v, with the headers %v", path, err, response.Header())
		}
	}
	if scope := both.Configurations["default"].Scope; scope == "" || !slices.Contains(both.Scopes, scope) {
		t.Errorf("got %+v", both)
	}
}
