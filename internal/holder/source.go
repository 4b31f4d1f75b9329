package holder

import (
	"context"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A Holding is a checked credential with its own key.
type Holding struct {
	Credential *sdjwt.Credential
	// Key is nil if the credential is not bound.
	Key *sdjwt.PrivateKey
}

// A Source is where a workload's credential comes from. It is safe for concurrent use.
type Source interface {
	// Current returns the credential to present now. It is asked for each request.
	Current(ctx context.Context, now time.Time) (*Holding, error)
	// Refused says that a service answered 401 to a presentation of held, with this
	// WWW-Authenticate.
	Refused(held *Holding, challenge string)
}

// A Choice says which credential of a folder to hold.
type Choice struct {
	Dir string
	// Audience and Audiences pick the member of a batch, as [Member] does.
	Audience  string
	Audiences []string
	// Key, if set, stands in for the holder's key in Dir.
	Key *sdjwt.PrivateKey
	// Format is guessed if empty.
	Format sdjwt.Format
}
