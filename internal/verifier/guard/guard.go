// Package guard stands in front of a service. It has its own [Judge] decide about a proof that is
// bound to a connection, and asks the verifier about any other call. It is behind both sdjwt guard
// and workload.NewGuard, and links neither Kubernetes nor CEL.
//
// Start at [Guard.Wrap].
package guard

import (
	"cmp"
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/requestpath"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Options configure a [Guard].
type Options struct {
	// Dir is where the policy's Secret is mounted.
	Dir string
	// Open are the paths that need no presentation. One that ends in a slash stands for
	// all below it too, unless it is the root.
	Open []string
	// KeepAuthorization passes Authorization on whenever it did not carry the presentation.
	KeepAuthorization bool
	// HasCertificate, if set, is asked for each call in plain HTTP. While it says yes, such a
	// call's presentation does not count.
	HasCertificate func() bool
	// WantClaims makes the claims known to [ClaimsFrom].
	WantClaims bool
	// Judge is nil where every verdict is the verifier's. With one, see [Guard.ConnContext].
	Judge Judge
	// Log is told why the verifier gave no verdict, and why a running call was ended.
	Log *slog.Logger
}

// A Guard is safe for concurrent use.
type Guard struct {
	options  Options
	verifier *verifier
	seldom   rate.Sometimes
}

// New checks the options and the folder. It does not need the verifier to be up.
func New(o Options) (*Guard, error) {
	open := make([]string, len(o.Open))
	for i, path := range o.Open {
		var err error
		if open[i], err = requestpath.ParseOpen(path); err != nil {
			return nil, err
		}
	}
	o.Open = open
	v, err := newVerifier(o.Dir)
	if err != nil {
		return nil, err
	}
	return &Guard{options: o, verifier: v, seldom: rate.Sometimes{Interval: time.Second}}, nil
}

// Wrap returns a handler that passes to next the calls that the policy allows, and
// those for open paths.
func (g *Guard) Wrap(next http.Handler) http.Handler {
	return g.check(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		markPassedOn(w.Header(), r) // the status is not known yet
		next.ServeHTTP(w, r)
	}))
}

// markPassedOn is for a caller with a connection's proof, which would take a 401 with no mark for an older guard's.
func markPassedOn(answer http.Header, r *http.Request) {
	if admissionIn(r.Context()).bound {
		answer.Set(guardapi.MarkHeader, guardapi.PassedOn)
	}
}

func (g *Guard) check(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if g.isOpen(r) {
			relay.CallOf(r).Verdict = relay.Open
			names, presentation := g.verifier.mappedHeaders(r.Context(), g.bundledHeaders()), guardapi.Presentation(r.Header)
			next.ServeHTTP(w, g.admit(r.Context(), r, admission{names, presentation, g.boundTo(r, presentation) != nil}))
			return
		}
		plain := g.needsTLS(r)
		if plain {
			r = g.withoutPresentation(r)
		}
		call, refused, err := g.judge(r)
		switch {
		case err != nil:
			if r.Context().Err() == nil {
				g.seldom.Do(func() { g.options.Log.Error("no verdict; answering 503", "error", err) })
			}
			unavailable.write(w, r)
		case refused != nil:
			if plain {
				refused.Message += "; this guard takes a presentation only over https"
			}
			refused.write(w, r)
		default:
			g.serve(next, w, r, call)
		}
	})
}

func (g *Guard) isOpen(r *http.Request) bool {
	if len(g.options.Open) == 0 {
		return false
	}
	path, err := requestpath.Parse(pathOf(r))
	return err == nil && slices.ContainsFunc(g.options.Open, func(open string) bool {
		return path == open || open != "/" && strings.HasSuffix(open, "/") && strings.HasPrefix(path, open)
	})
}

// pathOf returns the path as it was sent, and is never empty.
func pathOf(r *http.Request) string { return cmp.Or(requestpath.Sent(r.URL), "*") }

// An admission is the verdict on a request that was let through.
type admission struct {
	guardapi.Answer
	presentation string
	bound        bool // to its connection
}

type admissionKey struct{}

func admissionIn(ctx context.Context) admission {
	admitted, _ := ctx.Value(admissionKey{}).(admission)
	return admitted
}

// ClaimsFrom returns the verified claims of the request that ctx belongs to, if it has any.
func ClaimsFrom(ctx context.Context) (sdjwt.Claims, bool) {
	claims, err := jsonvalue.ParseObject(admissionIn(ctx).Claims)
	return claims, err == nil
}

// A refusal is the verifier's, in the form that it has at every endpoint.
type refusal struct {
	Valid   bool         `json:"valid"`
	Reason  sdjwt.Reason `json:"reason"`
	Message string       `json:"message"`

	status    int
	challenge string
}

// unavailable keeps the cause for the log, since it speaks of files and addresses.
var unavailable = refusal{
	status: http.StatusServiceUnavailable, Reason: sdjwt.Unavailable,
	Message: "the guard has no verdict from the verifier; its log says why",
}

func (f refusal) write(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	relay.CallOf(r).Verdict = string(f.Reason)
	guardapi.MarkNotPassedOn(header, f.Reason, guardapi.Presentation(r.Header))
	if f.challenge != "" { // a caller's sidecar reads it for gRPC too
		header.Set("WWW-Authenticate", f.challenge)
	}
	if relay.IsGRPC(r) {
		relay.Error(w, r, string(f.Reason)+": "+f.Message, f.status)
		return
	}
	header.Set("Content-Type", "application/json")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
	if f.status == http.StatusServiceUnavailable {
		header.Set("Retry-After", "1")
	}
	w.WriteHeader(f.status)
	_ = json.NewEncoder(w).Encode(f) // the client has gone
}
