package workload

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/guard"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// GuardOptions say which policy guards a service. Dir is required.
type GuardOptions struct {
	// Dir is where the Secret that the policy's secretName names is mounted, whole and
	// without subPath.
	Dir string
	// Open are the paths that need no presentation, such as those of probes. Each
	// matches exactly, and one that ends in a slash also matches all below it. The
	// path / matches only itself.
	Open []string
	// Log is told why the verifier gave no verdict; [slog.Default] if nil.
	Log *slog.Logger
}

// A Guard asks the verifier about each call to a service. It follows changes to its
// Secret, is safe for concurrent use, and holds nothing that needs closing.
type Guard struct{ guard *guard.Guard }

// NewGuard checks the options and the mounted Secret. It does not need the verifier to
// be up.
func NewGuard(o GuardOptions) (*Guard, error) {
	if o.Dir == "" {
		return nil, errors.New("give the folder of the policy's Secret")
	}
	g, err := guard.New(guard.Options{Dir: o.Dir, Open: o.Open, WantClaims: true, Log: cmp.Or(o.Log, slog.Default())})
	if err != nil {
		return nil, err
	}
	return &Guard{g}, nil
}

// Wrap is HTTP middleware. It passes to next the calls that the policy allows, with the
// policy's mapped headers in place of any that the client sent, and without the
// Authorization header. It answers the others itself: 401 or 403 with the reason, 503 if
// there is no verdict, and to gRPC the matching status.
//
// A call that runs on, such as a stream, has its context cancelled when its credential is
// revoked or suspended, or the policy stops allowing it.
//
// The policy judges the path that Wrap sees, so put it outside any handler that
// changes paths.
func (g *Guard) Wrap(next http.Handler) http.Handler { return g.guard.Wrap(next) }

// ClaimsFrom returns the verified claims of a request that a [Guard] has passed, given
// the request's context. The result is the caller's to keep or change. There are none on
// an open path, and none for a call that passed only because the policy's mode is Audit.
func ClaimsFrom(ctx context.Context) (claims sdjwt.Claims, ok bool) { return guard.ClaimsFrom(ctx) }
