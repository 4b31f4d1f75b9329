package policy

import (
	"sync/atomic"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// maxRemembered leaves room for a renewal, and for services that share a connection.
const maxRemembered = 4

var (
	// ErrUndecided is what a partial [Environment] says in place of a verdict that only the verifier can give.
	ErrUndecided = sdjwt.Unavailable.Errorf("the bundle cannot decide about this presentation")

	errNoConnection = sdjwt.KeyBindingInvalid.Errorf("a nonce that starts with %q is for a guard that ends the caller's own TLS connection, "+
		"and this is an ingress, an older guard or another endpoint; %s", guardapi.ConnectionPrefix, guardapi.UseSingleUse)
	errOtherConnection = sdjwt.KeyBindingInvalid.Errorf("the key binding was made for another connection; if TLS 1.3 does not run "+
		"from the caller to the guard itself, %s", guardapi.UseSingleUse)
)

// A Connection is a caller's connection to a guard. It remembers the presentations that were
// proven on it, so that their signatures are checked once. It is safe for concurrent use.
type Connection struct {
	// Nonce is what a key binding must hold. It is empty, which none matches, without TLS 1.3.
	Nonce string

	known atomic.Pointer[[]remembered] // newest first
}

// A state is all that a proof rests on, but for the time and the status lists.
type state struct {
	policy     *compiled
	keyChanges uint64
}

func (p *Policy) state() state { return state{p.compiled, p.set.env.Cluster.KeyChanges()} }

type remembered struct {
	presentation string
	state        state
	proof        *proof
}

func (c *Connection) recall(presentation string, current state, now time.Time) *proof {
	for _, r := range c.all() {
		if r.state == current && r.presentation == presentation && r.proof.holdsAt(now) {
			return r.proof
		}
	}
	return nil
}

// remember may lose a proof to another that is remembered at the same time, which costs one more check.
func (c *Connection) remember(presentation string, current state, proven *proof) {
	if c == nil || proven.entry.outside != nil { // whose keys change without a new state
		return
	}
	known := []remembered{{presentation, current, proven}}
	for _, r := range c.all() {
		if r.state == current && r.presentation != presentation && len(known) < maxRemembered {
			known = append(known, r)
		}
	}
	c.known.Store(&known)
}

func (c *Connection) all() []remembered {
	if c != nil {
		if known := c.known.Load(); known != nil {
			return *known
		}
	}
	return nil
}

// holdsAt reports whether every check of a time would pass again. It goes by the wall clock,
// as those do, so a clock that is set back ends it too.
func (m *match) holdsAt(now time.Time) bool {
	before := func(end time.Time) bool { return end.IsZero() || now.Before(end.Add(m.leeway)) }
	return !now.Before(m.checkedAt.Round(0)) && before(m.ExpiresAt) && (m.Binding == nil || before(m.Binding.ExpiresAt))
}
