package holder

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A Holding is a checked credential with its own key.
type Holding struct {
	Credential *sdjwt.Credential
	// Token is the credential as it was issued.
	Token string
	// ExpiresAt is zero if it has no exp.
	ExpiresAt time.Time
	// Key is nil if the credential is not bound.
	Key *sdjwt.PrivateKey
}

// NewHolding returns a holding that has no key yet.
func NewHolding(token string, credential *sdjwt.Credential) Holding {
	held := Holding{Credential: credential, Token: token}
	exp, _ := credential.Claims()["exp"].(json.Number)
	if seconds, err := exp.Float64(); err == nil {
		held.ExpiresAt = time.Unix(int64(seconds), 0)
	}
	return held
}

// A Source is where a workload's credential comes from. It is safe for concurrent use.
type Source interface {
	// Current returns the credential to present now. It is asked for each request.
	Current(ctx context.Context, now time.Time) (*Holding, error)
	// Refused says that a service has found held to be no longer good.
	Refused(held *Holding)
	// HasNewer reports whether there is another credential than held. It waits a little
	// for one that is being fetched.
	HasNewer(ctx context.Context, held *Holding, now time.Time) bool
}

// A Choice says which credential of a folder to hold.
type Choice struct {
	Dir string
	// Audience and Audiences pick the member of a batch, as [Member] does.
	Audience  string
	Audiences []string
	// ShareSingle shows a credential that is no batch to all of Audiences.
	ShareSingle bool
	// Key, if set, stands in for the holder's key in Dir.
	Key *sdjwt.PrivateKey
	// Format is guessed if empty.
	Format sdjwt.Format
}

// Names reports whether a WWW-Authenticate gives this reason, as the verifier's does.
func Names(challenge string, reason sdjwt.Reason) bool {
	return strings.Contains(challenge, `error_description="`+string(reason)+`"`)
}

// staleReasons are those that a new credential can cure.
var staleReasons = []sdjwt.Reason{
	sdjwt.Expired, sdjwt.NotYetValid, sdjwt.Revoked, sdjwt.Suspended, sdjwt.StatusUnknown, sdjwt.UntrustedIssuer, sdjwt.BadSignature,
}

// BlamesCredential reports whether a WWW-Authenticate lays the fault on the credential, and
// not on its presentation.
func BlamesCredential(challenge string) bool {
	return slices.ContainsFunc(staleReasons, func(reason sdjwt.Reason) bool { return Names(challenge, reason) })
}
