// Package podendpoint is where pods fetch their credentials, by OpenID4VCI 1.0. It finds
// out which pod asks and which keys it holds, and leaves the signing to an [Issuer].
//
// Start at [Endpoint.Handler]. Access tokens and nonces are good in one process only, so
// the leader serves every request and a standby relays to it: see [Server].
package podendpoint

import (
	"context"
	"net/http"
	"time"

	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An Issuer signs for pods. An error that is no [*vci.Error] is logged, and answered with 503.
type Issuer interface {
	// Describe returns an SDCredential with the binding Pod, or nil if there is none.
	Describe(ctx context.Context, name types.NamespacedName) (*v1alpha1.SDCredential, error)
	// Issue signs a token for each key, if the object is still just as it was described.
	Issue(ctx context.Context, credential *v1alpha1.SDCredential, pod issuance.Pod, keys []sdjwt.PublicKey) (*vci.CredentialResponse, error)
}

// Options connect an endpoint to its surroundings.
type Options struct {
	// URL is the authorization server's identifier, and the audience of pods' tokens.
	URL    string
	Issuer Issuer
	// Pods must not be a cache. Reviews creates TokenReviews.
	Pods    client.Reader
	Reviews client.Writer
	// Watches reports whether a namespace is served. Forbidden is told when one of those calls is,
	// with the pod's namespace, or "" for a review.
	Watches   func(namespace string) bool
	Forbidden func(namespace string)
	// NamespaceCap is the most unexpired tokens of a namespace, of which a pod gets a share.
	NamespaceCap int
	Now          func() time.Time
	// Answered is told the route and the result of each request: ok, or the refusal's code.
	Answered func(route, result string)
}

// An Endpoint answers the protocol's requests.
type Endpoint struct {
	Options
	attestor *attestor
	sealer   *sealer
	nonces   *nonces
	limits   *limits
}

// New returns an endpoint that knows no earlier one's access tokens or nonces.
func New(o Options) *Endpoint {
	sealer := newSealer()
	return &Endpoint{Options: o, attestor: newAttestor(o), sealer: sealer, nonces: newNonces(sealer), limits: newLimits()}
}

// configurationID names an issuer's one configuration.
const configurationID = "default"

// algorithms are those that a proof may have.
var algorithms = []string{"ES256", "ES384", "ES512", "EdDSA", "Ed25519", "PS256", "PS384", "PS512", "RS256", "RS384", "RS512"}

// Handler returns the routes.
func (e *Endpoint) Handler() http.Handler {
	const object = "/{namespace}/{name}"
	mux := http.NewServeMux()
	mux.Handle("GET "+vci.ServerMetadataPath, route(e, "metadata", e.serverMetadata))
	mux.Handle("GET "+vci.IssuerMetadataPath+object, route(e, "metadata", e.issuerMetadata))
	mux.Handle("POST "+vci.TokenPath, route(e, "token", e.token))
	mux.Handle("POST "+vci.NoncePath, route(e, "nonce", e.nonce))
	mux.Handle("POST "+object+vci.CredentialPath, route(e, "credential", e.credential))
	return mux
}

func (e *Endpoint) serverMetadata(*http.Request) (*vci.ServerMetadata, error) {
	return &vci.ServerMetadata{
		Issuer: e.URL, TokenEndpoint: e.URL + vci.TokenPath, GrantTypes: []string{vci.GrantType}, ResponseTypes: []string{}, Scopes: []string{vci.Scope},
		AuthMethods: []string{"private_key_jwt"}, AuthAlgorithms: []string{"RS256", "ES256", "ES384", "ES512"}, // the API server's
	}, nil
}

func (e *Endpoint) issuerMetadata(r *http.Request) (*vci.IssuerMetadata, error) {
	credential, err := e.describe(r)
	if err != nil {
		return nil, err
	}
	issuer := e.identifier(credential)
	metadata := &vci.IssuerMetadata{
		Issuer: issuer, AuthorizationServers: []string{e.URL},
		CredentialEndpoint: issuer + vci.CredentialPath, NonceEndpoint: e.URL + vci.NoncePath,
		Configurations: map[string]vci.Configuration{configurationID: {
			Format: vci.Format, Scope: vci.Scope, Type: credential.Spec.Type, BindingMethods: []string{"jwk"},
			ProofTypes: map[string]vci.ProofSupport{vci.ProofType: {Algorithms: algorithms}},
		}},
	}
	if size := int(credential.Spec.BatchSize); size > 1 {
		metadata.Batch = &vci.Batch{Size: size}
	}
	return metadata, nil
}

func (e *Endpoint) nonce(*http.Request) (*vci.NonceResponse, error) {
	return &vci.NonceResponse{Nonce: e.nonces.issue(e.Now())}, nil
}

func nameOf(r *http.Request) types.NamespacedName {
	return types.NamespacedName{Namespace: r.PathValue("namespace"), Name: r.PathValue("name")}
}

func (e *Endpoint) describe(r *http.Request) (*v1alpha1.SDCredential, error) {
	credential, err := e.Issuer.Describe(r.Context(), nameOf(r))
	if credential == nil && err == nil {
		return nil, refuse(vci.NotFound, "there is no SDCredential of this namespace and name with the binding Pod")
	}
	return credential, err
}

func (e *Endpoint) identifier(credential *v1alpha1.SDCredential) string {
	return Identifier(e.URL, client.ObjectKeyFromObject(credential))
}

// Identifier returns an SDCredential's Credential Issuer identifier.
func Identifier(url string, name types.NamespacedName) string { return url + "/" + name.String() }
