package policy

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var errOutlived = sdjwt.Expired.Errorf("the credential has expired, and its key is no longer published")

// Recheck says whether a call that was let in some time ago, such as a stream, must end now. It returns
// a refusal if the credential has been withdrawn or the policy no longer allows the call, and
// Unavailable if that cannot be told. It uses nothing up, so nil must never let a call in.
func (p *Policy) Recheck(ctx context.Context, r Request, running time.Duration) error {
	err := p.recheck(ctx, r, p.set.env.Now().Add(-running))
	switch {
	case p.Audit, errors.Is(err, sdjwt.Expired), errors.Is(err, sdjwt.NotYetValid), errors.Is(err, sdjwt.StatusUnknown):
		return nil
	default:
		return err
	}
}

func (p *Policy) recheck(ctx context.Context, r Request, began time.Time) error {
	if err := p.applies(r); err != nil {
		return err
	}
	s := search{policy: p, presentation: strings.TrimSpace(r.Presentation), began: began, binding: sdjwt.KeyBinding{NotRequired: true}}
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

// outlived reports whether a running call has outlasted its token. The issuer then stops keeping
// the token's key and status: it drops the one and may mark the other revoked, and neither means anything.
func (s *search) outlived(token *sdjwt.Token) bool {
	if s.began.IsZero() {
		return false
	}
	end := token.ExpiresAt()
	return !end.IsZero() && !s.policy.set.env.Now().Before(end.Add(s.policy.leeway))
}
