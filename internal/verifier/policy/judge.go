package policy

import (
	"context"
	"crypto/ecdsa"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/rule"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A Request is a presentation, and what its endpoint knows.
type Request struct {
	Presentation string
	// Nonce, if set, must be the key binding's.
	Nonce string
	// Connection is set where a guard vouches for the connection that the call came on. The
	// key binding must then be made for it.
	Connection *Connection
	// Call is nil where the HTTP request is not known.
	Call *Call
	// Pod is set at admission.
	Pod *Pod
	// Audiences, if any, must include the policy's.
	Audiences []string
	// WantHeaders and WantUser ask for those parts of the [Pass].
	WantHeaders, WantUser bool
	// CallID, if set, lets whoever chose it ask again about a presentation that this call used up.
	CallID string
	// Notes, if set, are filled in, for a refusal too.
	Notes *Notes
}

// A Pass is the verdict on a good presentation. The passes of one [Connection] share their
// claims and headers, so those must not be changed.
type Pass struct {
	Claims  sdjwt.Claims
	Issuer  *trust.Identity
	Headers []Header
	User    User
	// Audience is the policy's, and may be empty.
	Audience string
}

// Judge returns a pass, or a refusal that wraps an [sdjwt.Reason]. Only a pass uses
// a key binding up.
func (p *Policy) Judge(ctx context.Context, r Request) (*Pass, error) {
	if err := p.applies(r); err != nil {
		return nil, err
	}
	if r.Notes == nil {
		r.Notes = &Notes{}
	}
	proven, err := p.prove(ctx, r)
	if err != nil {
		return nil, err
	}
	m := proven.match
	if err := checkRule(p.rule, m, r); err != nil {
		return nil, err
	}
	pass := &Pass{Claims: m.Claims, Issuer: m.identity, Audience: p.audience}
	if r.WantHeaders {
		if pass.Headers, err = proven.headers(); err != nil {
			return nil, err
		}
	}
	if r.WantUser {
		if pass.User, err = p.user.apply(proven.claims, m.identity); err != nil {
			return nil, err
		}
	}
	if p.singleUse && m.Binding != nil && r.Pod == nil && r.Connection == nil {
		if err := p.spend(ctx, m.Binding, r.CallID); err != nil {
			return nil, err
		}
	}
	r.Notes.Trial = p.tryTrial(m, r)
	return pass, nil
}

// A proof is a presentation that has passed every check but those of one call.
type proof struct {
	*match
	claims  *claimpath.Reader
	headers func() ([]Header, error)
	logged  []Claim
}

func (p *Policy) prove(ctx context.Context, r Request) (*proof, error) {
	now, state := p.set.env.Now(), p.state()
	if known := r.Connection.recall(r.Presentation, state, now); known != nil {
		r.Notes.Claims = known.logged
		if known.Status == nil || p.statusIgnored {
			return known, nil
		}
		return known, p.checkStatus(ctx, known.match, *known.Status, now)
	}
	s := search{policy: p, presentation: strings.TrimSpace(r.Presentation), binding: p.bindingFor(r)}
	m, err := s.run(ctx)
	if err != nil {
		r.Notes.Claims = s.refusedClaims()
		return nil, err
	}
	r.Notes.Claims = p.claimsToLog(m.Claims)
	if err := checkNonce(m.Binding, r); err != nil {
		return nil, err
	}
	proven, err := p.checkClaims(m)
	if err == nil {
		proven.logged = r.Notes.Claims
		r.Connection.remember(r.Presentation, state, proven)
	}
	return proven, err
}

// CheckCurrent refuses while what the policy judges by is older than its maxStaleness. Its mode may
// have changed too, so not even Audit lets such a call through.
func (p *Policy) CheckCurrent() error {
	if limit := p.source.MaxStaleness; limit > 0 && p.set.env.Age != nil && p.set.env.Age() > limit {
		return sdjwt.Unavailable.Errorf("what is known of the cluster is older than the maxStaleness of the policy %s, which is %s", p.Name, limit)
	}
	return nil
}

// applies refuses a request that no presentation could satisfy.
func (p *Policy) applies(r Request) error {
	switch {
	case p.invalid != nil && p.set.env.Partial: // a later release may compile it
		return ErrUndecided
	case p.source.Fault == BudgetFault:
		return sdjwt.PolicyInvalid.Errorf("the policy %s is past its namespace's budget for regular expressions", p.Name)
	case p.invalid != nil: // its text is not for strangers
		return sdjwt.PolicyInvalid.Errorf("the policy %s does not compile; its Ready condition says why", p.Name)
	case r.WantUser && p.user == nil:
		return sdjwt.PolicyInvalid.Errorf("the policy %s names no user; set spec.user", p.Name)
	case r.Nonce != "" && p.audience == "":
		return sdjwt.PolicyInvalid.Errorf("the policy %s cannot check a nonce; set spec.audience", p.Name)
	case len(r.Audiences) > 0 && p.audience != "" && !slices.Contains(r.Audiences, p.audience):
		return sdjwt.WrongAudience.Errorf("the policy's audience %q is not among those asked for", p.audience)
	}
	return p.CheckCurrent()
}

func (p *Policy) bindingFor(r Request) sdjwt.KeyBinding {
	switch {
	case r.Nonce != "":
		return sdjwt.KeyBinding{Nonce: r.Nonce, MaxAge: p.maxAge}
	case !p.bindingRequired:
		return sdjwt.KeyBinding{NotRequired: true}
	case r.Pod != nil || r.Connection != nil: // checkNonce compares the nonce, and can say what it should be
		return sdjwt.KeyBinding{AnyNonce: true, AnyAge: true}
	}
	return sdjwt.KeyBinding{AnyNonce: true, MaxAge: p.maxAge}
}

// checkNonce keeps a proof that may be used many times to the one place that it was made for.
func checkNonce(binding *sdjwt.Binding, r Request) error {
	switch {
	case binding == nil:
	case r.Pod != nil && binding.Nonce != r.Pod.nonce():
		return sdjwt.KeyBindingInvalid.Errorf("the key binding's nonce is not %q", r.Pod.nonce())
	case r.Pod == nil && strings.HasPrefix(binding.Nonce, admissionPrefix):
		return sdjwt.KeyBindingInvalid.Errorf("a nonce that starts with %q is for admission alone", admissionPrefix)
	case r.Connection != nil && binding.Nonce != r.Connection.Nonce:
		return errOtherConnection
	case r.Connection == nil && strings.HasPrefix(binding.Nonce, guardapi.ConnectionPrefix):
		return errNoConnection
	}
	return nil
}

func (p *Policy) checkClaims(m *match) (*proof, error) {
	if err := p.checkCredential(m); err != nil {
		return nil, err
	}
	claims := claimpath.NewReader(m.Claims)
	if err := p.checkRequired(claims); err != nil {
		return nil, err
	}
	return &proof{match: m, claims: claims, headers: sync.OnceValues(func() ([]Header, error) { return p.mapHeaders(claims) })}, nil
}

func (p *Policy) checkCredential(m *match) error {
	accepted := func(name string) bool { return slices.Contains(p.types, name) }
	switch {
	case m.ExpiresAt.IsZero() && !m.entry.ExpiryOptional:
		return sdjwt.ClaimMissing.Errorf("the credential has no exp, and the policy requires one unless the issuer's entry has expiry: Optional")
	case m.Status == nil && p.statusRequired:
		return sdjwt.StatusUnknown.Errorf("the policy requires a status entry, and the credential has none")
	case len(p.types) > 0 && !slices.ContainsFunc(m.Types, accepted):
		return sdjwt.WrongType.Errorf("the credential's type is not among the policy's types")
	}
	return m.entry.checkSubject(m.Claims)
}

func (e *entry) checkSubject(claims sdjwt.Claims) error {
	if len(e.Namespaces) == 0 {
		return nil
	}
	subject, ok := claims["sub"].(string)
	if !ok {
		return sdjwt.ClaimMissing.Errorf("the claim sub is required; disclose it")
	}
	account, isAccount := strings.CutPrefix(subject, "system:serviceaccount:")
	namespace, name, _ := strings.Cut(account, ":")
	if !isAccount || name == "" || strings.Contains(name, ":") || !slices.Contains(e.Namespaces, namespace) {
		return sdjwt.UntrustedIssuer.Errorf("the policy trusts this issuer only for service accounts of certain namespaces, and sub is not one")
	}
	return nil
}

func (p *Policy) checkRequired(claims *claimpath.Reader) error {
	for _, path := range p.required {
		values, err := valuesAt(path, claims)
		if err != nil {
			return err
		}
		if len(values) == 0 {
			return sdjwt.ClaimMissing.Errorf("the claim %s is required; disclose it", path)
		}
	}
	return nil
}

func checkRule(condition *rule.Rule, m *match, r Request) error {
	if condition == nil {
		return nil
	}
	request, err := r.Call.valueFor(condition)
	if err != nil {
		return sdjwt.RuleFailed.Errorf("the rule reads the request, and %v", err)
	}
	for i, object := range r.Pod.views() {
		err := condition.Check(map[string]any{"claims": m.Claims, "issuer": m.identity.Description, "object": object, "request": request})
		if absent, ok := errors.AsType[rule.AbsentError](err); ok && r.Notes != nil {
			r.Notes.Absent = absent.Path
		}
		switch {
		case err != nil && i > 0:
			return sdjwt.RuleFailed.Errorf("with init and ephemeral containers counted as containers, %v", err)
		case err != nil && r.Call == nil && (condition.Reads("request", "method") || condition.Reads("request", "path")):
			return sdjwt.RuleFailed.Errorf("%v; request is null, because neither the caller nor spec.requestFrom gave one", err)
		case err != nil:
			return sdjwt.RuleFailed.Errorf("%v", err)
		}
	}
	return nil
}

func (p *Policy) spend(ctx context.Context, binding *sdjwt.Binding, callID string) error {
	holder, err := holderID(binding.Holder)
	if err != nil {
		return sdjwt.KeyBindingInvalid.Errorf("the holder's key: %v", err)
	}
	return p.set.env.Replay.Spend(ctx, replay.Use{
		Namespace: p.Name.Namespace, Audience: p.audience, Holder: holder, Nonce: binding.Nonce,
		IssuedAt: binding.IssuedAt, Window: p.sharedWindow(), Call: callID,
	})
}

// holderID is the same however a key was written. A point is quicker to get than a
// thumbprint. It is part of the layout in Redis.
func holderID(holder sdjwt.PublicKey) (string, error) {
	if key, ok := holder.Key.(*ecdsa.PublicKey); ok {
		point, err := key.Bytes()
		return string(point), err
	}
	return holder.Thumbprint()
}
