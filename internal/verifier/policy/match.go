package policy

import (
	"context"
	"errors"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A match is a token that verified under one entry.
type match struct {
	*sdjwt.Verified
	entry    *entry
	identity *trust.Identity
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
	parsed       []parsing
}

type parsing struct {
	format sdjwt.Format
	token  *sdjwt.Token
	err    error
}

// match verifies a presentation under the first entry whose keys and typ fit it.
func (p *Policy) match(ctx context.Context, presentation string, binding sdjwt.KeyBinding) (*match, error) {
	if presentation == "" {
		return nil, sdjwt.Malformed.Errorf("there is no presentation")
	}
	s := search{policy: p, presentation: presentation, binding: binding}
	furthest, refusal := 0, errOtherIssuer
	for i := range p.entries {
		m, stage, err := s.try(ctx, &p.entries[i])
		if stage == decided {
			return m, err
		}
		if stage > furthest {
			furthest, refusal = stage, err
		}
	}
	return nil, refusal
}

func (s *search) try(ctx context.Context, e *entry) (_ *match, stage int, _ error) {
	issuer := e.outside
	if issuer == nil {
		if err := s.policy.set.env.Cluster.CheckReadable(e.key.Namespace); err != nil {
			return nil, missingKey, err
		}
		key := s.policy.set.env.Cluster.Key(e.key)
		if key == nil {
			return nil, missingKey, sdjwt.UntrustedIssuer.Errorf("the IssuerKey %s is missing or has published no key", e.key)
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
	verified, err := s.verify(ctx, token, issuer, e)
	switch {
	case errors.Is(err, sdjwt.UntrustedIssuer) || errors.Is(err, sdjwt.BadSignature) || errors.Is(err, sdjwt.BadAlgorithm):
		return nil, otherKey, err
	case errors.Is(err, sdjwt.WrongType):
		return nil, otherTyp, err
	case err != nil:
		return nil, decided, err
	case !identity.Issued(verified): // a disclosure brought one
		return nil, otherIssuer, errOtherIssuer
	}
	return &match{verified, e, identity}, decided, nil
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

func (s *search) verify(ctx context.Context, token *sdjwt.Token, issuer trust.Issuer, e *entry) (*sdjwt.Verified, error) {
	p := s.policy
	return trust.WithKeys(ctx, issuer, token, func(keys sdjwt.KeySet) (*sdjwt.Verified, error) {
		now := p.set.env.Now()
		return token.Verify(sdjwt.VerifyOptions{
			Keys: keys, Now: now, Leeway: p.leeway, Audience: p.audience, KeyBinding: s.binding, Typ: e.typ,
			Cache:        p.set.signatures,
			IgnoreStatus: p.statusCheck == v1alpha1.StatusIgnore,
			CheckStatus: func(reference sdjwt.StatusReference) error {
				return issuer.CheckStatus(ctx, trust.StatusQuery{StatusReference: reference, Keys: keys, Now: now, Leeway: p.leeway, MaxAge: e.maxStatusAge})
			},
		})
	})
}
