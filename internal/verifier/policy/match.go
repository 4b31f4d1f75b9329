package policy

import (
	"context"
	"errors"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A match is a token that verified under one entry.
type match struct {
	*sdjwt.Verified
	entry    *entry
	issuer   trust.Issuer
	identity *trust.Identity
	keys     sdjwt.KeySet

	checkedAt time.Time
	leeway    time.Duration
}

// How far an entry got with a token. The refusal of the furthest is reported.
const (
	missingKey = iota + 1
	unparsed
	otherIssuer
	otherKey
	otherTyp
	decided
)

var errOtherIssuer = sdjwt.UntrustedIssuer.Errorf("the token's issuer is not among the policy's issuers")

// A search tries a presentation on one entry after another.
type search struct {
	policy       *Policy
	presentation string
	binding      sdjwt.KeyBinding
	// running says that the call has passed before, and goes on.
	running bool

	parsed []parsing
	// keyMissing says that an IssuerKey, or the key that the token names, was not there.
	keyMissing bool
	// tried is the last entry whose issuer the token named, whether it then verified or not.
	tried *match
}

type parsing struct {
	format sdjwt.Format
	token  *sdjwt.Token
	err    error
}

// run verifies the presentation under the first entry whose keys and typ fit it.
func (s *search) run(ctx context.Context) (*match, error) {
	if s.presentation == "" {
		return nil, sdjwt.Malformed.Errorf("there is no presentation")
	}
	p, furthest, refusal := s.policy, 0, errOtherIssuer
	for i := range p.entries {
		m, stage, err := s.try(ctx, &p.entries[i])
		if stage == decided {
			return m, err
		}
		if stage > furthest {
			furthest, refusal = stage, err
		}
	}
	if s.keyMissing && p.set.env.Partial {
		return nil, ErrUndecided
	}
	return nil, refusal
}

func (s *search) try(ctx context.Context, e *entry) (_ *match, stage int, _ error) {
	issuer := e.outside
	if issuer == nil {
		if err := s.policy.set.env.Cluster.CheckReadable(e.Key.Namespace); err != nil {
			return nil, missingKey, err
		}
		key := s.policy.set.env.Cluster.Key(*e.Key)
		if key == nil {
			s.keyMissing = true
			return nil, missingKey, sdjwt.UntrustedIssuer.Errorf("the IssuerKey %s is missing or has published no key", e.Key)
		}
		issuer = key
	}
	identity := issuer.Identity()
	token, err := s.parse(identity.Format)
	if err != nil {
		return nil, unparsed, err
	}
	if !identity.Answers(token.Issuer()) {
		return nil, otherIssuer, errOtherIssuer
	}
	if e.outside != nil && s.policy.set.env.Partial {
		return nil, decided, ErrUndecided
	}
	m := &match{entry: e, issuer: issuer, identity: identity}
	s.tried, err = m, s.verify(ctx, token, m)
	switch {
	case errors.Is(err, sdjwt.UntrustedIssuer) && s.expiredFor(token, 0):
		return nil, otherKey, errOutlived
	case errors.Is(err, sdjwt.UntrustedIssuer):
		s.keyMissing = true
		return nil, otherKey, err
	case errors.Is(err, sdjwt.BadSignature) || errors.Is(err, sdjwt.BadAlgorithm):
		return nil, otherKey, err
	case errors.Is(err, sdjwt.WrongType):
		return nil, otherTyp, err
	case err != nil:
		return nil, decided, err
	case !identity.Issued(m.Verified): // a disclosure brought one
		return nil, otherIssuer, errOtherIssuer
	}
	return m, decided, nil
}

// parse reads the presentation once for each format.
func (s *search) parse(format sdjwt.Format) (*sdjwt.Token, error) {
	for _, earlier := range s.parsed {
		if earlier.format == format {
			return earlier.token, earlier.err
		}
	}
	token, err := s.policy.set.parsed.Parse(s.presentation, format)
	s.parsed = append(s.parsed, parsing{format, token, err})
	return token, err
}

// verify fills in the rest of m.
func (s *search) verify(ctx context.Context, token *sdjwt.Token, m *match) (err error) {
	p, leeway := s.policy, s.policy.leeway
	if s.running {
		leeway = anyTime
	}
	m.Verified, err = trust.WithKeys(ctx, m.issuer, token, func(keys sdjwt.KeySet) (*sdjwt.Verified, error) {
		now := p.set.env.Now()
		m.keys, m.checkedAt, m.leeway = keys, now, p.leeway
		return token.Verify(sdjwt.VerifyOptions{
			Keys: keys, Now: now, Leeway: leeway, Audience: p.audience, KeyBinding: s.binding, Typ: m.entry.Typ,
			Cache:        p.set.signatures,
			IgnoreStatus: p.statusIgnored || s.expiredFor(token, statusOutlasts),
			CheckStatus: func(reference sdjwt.StatusReference) error {
				if err := p.checkStatus(ctx, m, reference, now); !s.running || !errors.Is(err, sdjwt.StatusUnknown) {
					return err
				}
				return nil // a list that cannot be had ends no call
			},
		})
	})
	return err
}

func (p *Policy) checkStatus(ctx context.Context, m *match, reference sdjwt.StatusReference, now time.Time) error {
	err := m.issuer.CheckStatus(ctx, trust.StatusQuery{StatusReference: reference, Keys: m.keys, Now: now, Leeway: p.leeway, MaxAge: m.entry.MaxStatusAge})
	if p.set.env.Partial && errors.Is(err, sdjwt.StatusUnknown) { // the list may be newer than the bundle
		return ErrUndecided
	}
	return err
}
