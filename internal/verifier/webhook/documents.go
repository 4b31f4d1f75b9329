package webhook

import (
	"net/http"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/oidc"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// ifReadable keeps a document of an unreadable namespace from being served stale, or looking deleted.
func (h *Handler) ifReadable(serve http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := h.Cluster.CheckReadable(r.PathValue("namespace")); err != nil {
			writeRefusal(w, http.StatusServiceUnavailable, verdict.RefusalOf(err))
			return
		}
		serve(w, r)
	}
}

func (h *Handler) keyIn(r *http.Request) *trust.Key {
	return h.Cluster.Key(bundle.Name{Namespace: r.PathValue("namespace"), Name: r.PathValue("name")})
}

func (h *Handler) metadata(w http.ResponseWriter, r *http.Request) {
	key := h.keyIn(r)
	if key == nil || key.Identity().Format == sdjwt.FormatJWT {
		writeFailure(w, http.StatusNotFound, "no IssuerKey of this namespace and name has published a key for SD-JWTs")
		return
	}
	publish(w, keysCaching)
	writeJSON(w, http.StatusOK, key.Metadata())
}

// openIDRoutes have a mux of their own. As patterns they overlap with others, though no
// request does: nothing is named .well-known.
func (h *Handler) openIDRoutes() map[string]http.HandlerFunc {
	routes := map[string]http.HandlerFunc{}
	for _, path := range []string{oidc.ConfigurationPath, oidc.KeysPath} {
		routes["GET /{namespace}/{name}"+path] = h.ifReadable(func(w http.ResponseWriter, r *http.Request) { h.openIDDocument(w, r, path) })
	}
	return routes
}

func isOpenIDPath(path string) bool {
	return strings.Count(path, "/") == 4 && (strings.HasSuffix(path, oidc.ConfigurationPath) || strings.HasSuffix(path, oidc.KeysPath))
}

func (h *Handler) openIDDocument(w http.ResponseWriter, r *http.Request, path string) {
	key := h.keyIn(r)
	if key == nil || key.Identity().Format != sdjwt.FormatJWT {
		writeFailure(w, http.StatusNotFound, "no IssuerKey of this namespace and name with the format jwt has published a key")
		return
	}
	published := key.Metadata()
	documents, err := oidc.Documents(published.Issuer, published.JWKS)
	if err != nil {
		writeFailure(w, http.StatusInternalServerError, "the keys cannot be written as JSON")
		return
	}
	publish(w, openIDCaching)
	write(w, http.StatusOK, "application/json", documents[path])
}

func (h *Handler) didDocument(w http.ResponseWriter, r *http.Request) {
	var document *trust.DIDDocument
	if key := h.keyIn(r); key != nil {
		document = key.DIDDocument()
	}
	if document == nil {
		writeFailure(w, http.StatusNotFound, "no IssuerKey has this did:web as its issuer")
		return
	}
	publish(w, keysCaching)
	writeJSON(w, http.StatusOK, document)
}

func (h *Handler) statusList(w http.ResponseWriter, r *http.Request) {
	if r.URL.Query().Has("time") { // today's list would pass for the one that was asked for
		publish(w, listCaching)
		writeFailure(w, http.StatusNotImplemented, "earlier status lists are not kept; leave out the parameter time")
		return
	}
	token := h.Cluster.ListToken(bundle.Name{Namespace: r.PathValue("namespace"), Name: r.PathValue("list")})
	if token == "" {
		writeFailure(w, http.StatusNotFound, "there is no StatusList of this namespace and name")
		return
	}
	publish(w, listCaching)
	write(w, http.StatusOK, statuslist.MediaType, []byte(token))
}

// No cache on the way may delay a revocation. Keys are kept as long as a list's ttl, so that
// another cluster need not ask for them with each verdict.
const (
	listCaching = "no-cache"
	keysCaching = "max-age=60"
	// At an unknown kid, kube-apiserver fetches again only if its copy has 30 seconds left at most.
	openIDCaching = "max-age=30"
)

// publish lets wallets in browsers read a document.
func publish(w http.ResponseWriter, caching string) {
	w.Header().Set("Access-Control-Allow-Origin", "*")
	w.Header().Set("Cache-Control", caching)
}
