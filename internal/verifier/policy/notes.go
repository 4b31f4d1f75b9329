package policy

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/rule"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Notes are what a verdict finds out for the service's owner. The caller must get none of it.
type Notes struct {
	// Claims are the policy's logClaims, if a trusted issuer has signed the token. They are shared.
	Claims []Claim
	// Absent names what the rule, or else the trial rule, read and did not find.
	Absent string
	// Trial is why the trial rule would refuse a call that passed.
	Trial string
}

// A Claim is a path of logClaims, and the text of what it selects.
type Claim struct{ Path, Value string }

type loggedClaim struct {
	text string
	path *claimpath.Path
}

// ErrTrialRule marks the one fault that leaves a policy in force.
var ErrTrialRule = errors.New("spec.trialRule")

// readNotes comes last, so that the trial rule takes no patterns from what decides.
func (c *compiled) readNotes(spec *bundle.Policy) (err error) {
	for i, text := range spec.LogClaims {
		path, err := claimpath.Parse(text, &c.patterns)
		if err != nil {
			return fmt.Errorf("spec.logClaims[%d]: %w", i, err)
		}
		c.logged = append(c.logged, loggedClaim{text, path})
	}
	if patterns := c.patterns; spec.TrialRule != "" {
		if c.trial, err = rule.Compile(spec.TrialRule, &patterns, ruleVariables...); err != nil {
			c.trialFault = fmt.Errorf("%w: %w", ErrTrialRule, err)
		} else {
			c.patterns = patterns
		}
	}
	return nil
}

// claimsToLog has a reader of its own, so that it spends nothing of the verdict's budget.
func (c *compiled) claimsToLog(claims sdjwt.Claims) (logged []Claim) {
	reader := claimpath.NewReader(claims)
	for _, claim := range c.logged {
		values, _ := valuesAt(claim.path, reader) // a path past the budget selects nothing
		var texts []string
		for _, value := range flatten(values) {
			texts = append(texts, textOf(value))
		}
		if len(texts) > 0 {
			logged = append(logged, Claim{claim.text, strings.Join(texts, ",")})
		}
	}
	return logged
}

// refusedClaims returns what may be logged of a token that was refused. An expired or revoked
// one still says whose it is, so this checks only that its issuer signed it.
func (s *search) refusedClaims() []Claim {
	m := s.tried
	if len(s.policy.logged) == 0 || m == nil || m.keys == nil {
		return nil
	}
	const anyTime = 100 * 365 * 24 * time.Hour
	token, _ := s.parse(m.identity.Format) // it has been parsed before
	signed, err := token.Verify(sdjwt.VerifyOptions{
		Keys: m.keys, Now: m.checkedAt, Leeway: anyTime, Audience: s.policy.audience, Typ: m.entry.Typ,
		KeyBinding: sdjwt.KeyBinding{NotRequired: true}, IgnoreStatus: true, Cache: s.policy.set.signatures,
	})
	if err != nil || !m.identity.Issued(signed) {
		return nil
	}
	return s.policy.claimsToLog(signed.Claims)
}

// tryTrial returns why the trial rule would refuse a call, or "".
func (p *Policy) tryTrial(m *match, r Request) string {
	if p.trialFault != nil {
		return "the trial rule does not compile; the policy's Ready condition says why"
	}
	if refusal, ok := errors.AsType[*sdjwt.Error](checkRule(p.trial, m, r)); ok {
		return refusal.Message
	}
	return ""
}
