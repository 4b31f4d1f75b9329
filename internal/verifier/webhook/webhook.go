// Package webhook is the verifier's HTTP surface: five endpoints for one decision, and the
// public documents of IssuerKeys.
package webhook

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/share"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Options are what a [Handler] works with. All are required.
type Options struct {
	Policies *policy.Set
	Cluster  *trust.Cluster
	// PolicyOf returns the annotation that names a namespace's policy, and whether the
	// namespace opted in to admission.
	PolicyOf func(ctx context.Context, namespace string) (annotation string, optedIn bool, err error)
	// Ready reports whether Policies and Cluster are filled.
	Ready func() bool
	// Age returns how long ago they were last known to be current.
	Age func() time.Duration
	// Stopping ends the streams of bundles, so that their guards turn to another replica.
	Stopping    <-chan struct{}
	MaxInFlight int
	Verdicts    *verdict.Recorder
	Registry    prometheus.Registerer
}

// A Handler serves all routes.
type Handler struct {
	Options
	mux       *http.ServeMux
	openID    *http.ServeMux
	gate      *gate
	followers *share.Pool
}

const authPrefix = "/v1/auth/"

// New returns a handler.
func New(options Options) *Handler {
	h := &Handler{Options: options, mux: http.NewServeMux(), openID: http.NewServeMux(), gate: newGate(options.MaxInFlight), followers: share.NewPool(maxFollowers, guaranteedFollowers)}
	options.Registry.MustRegister(h.gate.shed)
	for pattern, serve := range h.routes() {
		h.mux.HandleFunc(pattern, serve)
	}
	for pattern, serve := range h.openIDRoutes() {
		h.openID.HandleFunc(pattern, serve)
	}
	return h
}

func (h *Handler) routes() map[string]http.HandlerFunc {
	routes := map[string]http.HandlerFunc{
		"POST /v1/verify/{namespace}/{policy}":                     h.withBody(maxTokenBody, h.verify),
		"POST /v1/tokenreview/{namespace}/{policy}":                h.withBody(maxTokenBody, h.tokenReview),
		"POST " + guardapi.Prefix + "{namespace}/{policy}":         h.guard,
		"GET " + guardapi.Prefix + "{namespace}/{policy}":          h.guardHeaders,
		"GET " + guardapi.BundlePrefix + "{namespace}/{policy}":    h.bundle,
		"POST " + guardapi.FallbackPrefix + "{namespace}/{policy}": h.fallback,
		"POST /v1/admit":                    h.withBody(maxAdmissionBody, h.admit),
		"POST /v1/validate":                 h.withBody(maxPolicyBody, h.validate),
		"GET /v1/status/{namespace}/{list}": h.ifReadable(h.statusList),
		"GET /{namespace}/{name}/did.json":  h.ifReadable(h.didDocument),
	}
	for _, place := range trust.WellKnown {
		routes["GET "+place+"/{namespace}/{name}"] = h.ifReadable(h.metadata)
	}
	return routes
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch rest, isAuth := strings.CutPrefix(r.URL.Path, authPrefix); {
	case !h.Ready():
		writeRefusal(w, http.StatusServiceUnavailable, errNotReady)
	case isOpenIDPath(r.URL.Path):
		h.openID.ServeHTTP(w, r)
	case isAuth: // the mux would redirect a client's path that has // or .. in it
		h.auth(w, r, rest)
	default:
		h.mux.ServeHTTP(w, r)
	}
}

var errNotReady = verdict.RefusalOf(sdjwt.Unavailable.Errorf(guardapi.NotReady))

// originOf describes a request that the caller, or its proxy, sent itself.
func originOf(r *http.Request, door verdict.Door) verdict.Origin {
	return verdict.Origin{Door: door, Peer: verdict.AddrOf(r.RemoteAddr)}
}

// policyIn returns the policy that a route names. If there is none it answers so, and returns nil.
func (h *Handler) policyIn(w http.ResponseWriter, r *http.Request) *policy.Policy {
	return h.policyNamed(w, policyNameIn(r))
}

func policyNameIn(r *http.Request) bundle.Name {
	return bundle.Name{Namespace: r.PathValue("namespace"), Name: r.PathValue("policy")}
}

// policyNamed answers 503 for a namespace that cannot be read. The policy that was last seen
// there may have changed, and that includes its mode, so not even Audit lets a call through.
func (h *Handler) policyNamed(w http.ResponseWriter, name bundle.Name) *policy.Policy {
	if err := h.Cluster.CheckReadable(name.Namespace); err != nil {
		writeRefusal(w, http.StatusServiceUnavailable, verdict.RefusalOf(err))
		return nil
	}
	p := h.Policies.Get(name)
	if p == nil {
		writeNoPolicy(w)
	}
	return p
}
