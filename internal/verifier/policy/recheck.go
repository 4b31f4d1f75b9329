package policy

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	// anyTime is a leeway within which every token is valid.
	anyTime = 100 * 365 * 24 * time.Hour
	// statusOutlasts is how long past its expiry a token's status means anything. The controller keeps
	// its record for five minutes, and a later one marks every entry that has no record as revoked.
	statusOutlasts = 4 * time.Minute
)

// errOutlived ends no call, since a key is retired once its tokens have expired.
var errOutlived = sdjwt.Expired.Errorf("the credential has expired, and its key is no longer published")

// Recheck says whether a call that passed and is still running, such as a stream, must end now. It returns
// a refusal if the credential has been withdrawn or the policy no longer allows the call, and Unavailable
// if that cannot be told. It looks at no time or nonce and uses nothing up, so nil must never let a call in.
func (p *Policy) Recheck(ctx context.Context, r Request) error {
	if err := p.recheck(ctx, r); !p.Audit && !errors.Is(err, errOutlived) {
		return err
	}
	return nil
}

func (p *Policy) recheck(ctx context.Context, r Request) error {
	if err := p.applies(r); err != nil {
		return err
	}
	s := search{policy: p, presentation: strings.TrimSpace(r.Presentation), running: true, binding: sdjwt.KeyBinding{NotRequired: true}}
	if p.bindingRequired {
		s.binding = sdjwt.KeyBinding{AnyNonce: true, AnyAge: true}
	}
	m, err := s.run(ctx)
	if err != nil {
		return err
	}
	if _, err := p.checkClaims(m); err != nil {
		return err
	}
	return checkRule(p.rule, m, r)
}

// expiredFor reports whether the token of a running call expired at least this long ago.
func (s *search) expiredFor(token *sdjwt.Token, d time.Duration) bool {
	if !s.running {
		return false
	}
	end := token.ExpiresAt()
	return !end.IsZero() && !s.policy.set.env.Now().Before(end.Add(d))
}
