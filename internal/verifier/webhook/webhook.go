// Package webhook is the verifier's HTTP surface: four doors to one decision, and the
// public documents of IssuerKeys.
package webhook

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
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
	Ready       func() bool
	MaxInFlight int
	Metrics     *Metrics
	// Log gets one line for each decision.
	Log *slog.Logger
}

// A Handler serves all routes.
type Handler struct {
	Options
	mux  *http.ServeMux
	gate *gate
}

// A door is a way to a decision, as logs and metrics name it.
type door string

const (
	verifyDoor      door = "verify"
	authDoor        door = "auth"
	admitDoor       door = "admit"
	tokenReviewDoor door = "tokenreview"
)

const authPrefix = "/v1/auth/"

// New returns a handler.
func New(options Options) *Handler {
	h := &Handler{Options: options, mux: http.NewServeMux(), gate: newGate(options.MaxInFlight)}
	for pattern, serve := range h.routes() {
		h.mux.HandleFunc(pattern, serve)
	}
	return h
}

func (h *Handler) routes() map[string]http.HandlerFunc {
	routes := map[string]http.HandlerFunc{
		"POST /v1/verify/{namespace}/{policy}":      h.withBody(maxTokenBody, h.verify),
		"POST /v1/tokenreview/{namespace}/{policy}": h.withBody(maxTokenBody, h.tokenReview),
		"POST /v1/admit":                    h.withBody(maxAdmissionBody, h.admit),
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
	case isAuth: // the mux would redirect a client's path that has // or .. in it
		h.auth(w, r, rest)
	default:
		h.mux.ServeHTTP(w, r)
	}
}

var errNotReady = refusalOf(sdjwt.Unavailable.Errorf("the verifier has not yet read its policies and keys"))

// refusalOf gives every error a reason.
func refusalOf(err error) *sdjwt.Error {
	if refusal, ok := errors.AsType[*sdjwt.Error](err); ok {
		return refusal
	}
	return &sdjwt.Error{Reason: sdjwt.PolicyInvalid, Message: err.Error()}
}

// decide judges a request, and records the verdict. It returns neither a pass nor a
// refusal if there is no such policy.
func (h *Handler) decide(ctx context.Context, d door, name types.NamespacedName, request policy.Request) (pass *policy.Pass, refusal *sdjwt.Error) {
	if err := h.Cluster.CheckReadable(name.Namespace); err != nil {
		return nil, h.refuseUnreadable(ctx, d, name.Namespace, err)
	}
	p := h.Policies.Get(name)
	if p == nil {
		return nil, nil
	}
	started := time.Now()
	pass, err := p.Judge(ctx, request)
	if err != nil {
		refusal = refusalOf(err)
	}
	h.record(ctx, verdict{name, d, refusal, time.Since(started)})
	return pass, refusal
}

// refuseUnreadable records no policy's name, since only the caller says that it exists.
func (h *Handler) refuseUnreadable(ctx context.Context, d door, namespace string, err error) *sdjwt.Error {
	refusal := refusalOf(err)
	h.record(ctx, verdict{policy: types.NamespacedName{Namespace: namespace}, door: d, refusal: refusal})
	return refusal
}

func policyIn(r *http.Request) types.NamespacedName {
	return types.NamespacedName{Namespace: r.PathValue("namespace"), Name: r.PathValue("policy")}
}
