package policy

import (
	"maps"
	"reflect"
	"sync"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// All namespaces share the two caches, since each entry is a plain fact and grants nothing.
const (
	// knownCredentials is how many issuer signatures are remembered.
	knownCredentials = 100_000
	// parsedBytes is room for some 4,000 parsed credentials.
	parsedBytes = 32 << 20
	// A guard has this fraction of both. It has one policy's callers, and their connections remember more.
	guardsShare = 16
)

// An Environment is what policies judge with.
type Environment struct {
	Cluster *trust.Cluster
	Fetch   *fetch.Client
	Replay  replay.Store
	Now     func() time.Time
	// Age returns how long ago the policies and Cluster were last known to be current. It is
	// nil where they always are.
	Age func() time.Duration
	// Partial says that Cluster is only a copy of a bundle, and that there is no Fetch or Replay.
	// What that cannot decide is refused with [ErrUndecided].
	Partial bool
}

// A Set holds the policies in force. It is safe for concurrent use.
type Set struct {
	env        Environment
	signatures *sdjwt.SignatureCache
	parsed     *sdjwt.ParseCache

	writing sync.Mutex // lets a policy compile while requests are served
	mu      sync.RWMutex
	tenants map[string]*tenant
}

// A tenant is the policies of one namespace.
type tenant struct {
	policies map[string]*Policy
	remote   *trust.Remote
	windows  map[string]time.Duration // the longest, by audience
}

// A Policy is one version of a PresentationPolicy.
type Policy struct {
	*compiled       // nil if it did not compile
	invalid   error // and why

	// These hold even if it did not compile.
	Name        bundle.Name
	Audit       bool
	RequestFrom string
	// BlankHeaders are all that it maps, with no values.
	BlankHeaders []Header

	set    *Set
	source *bundle.Policy // with the BudgetFault, if it has that
	spec   *bundle.Policy // as it was put
	charge Charge
}

// NewSet returns an empty set.
func NewSet(env Environment) *Set {
	signatures, bytes := knownCredentials, parsedBytes
	if env.Partial {
		signatures, bytes = signatures/guardsShare, bytes/guardsShare
	}
	return &Set{env: env, signatures: sdjwt.NewSignatureCache(signatures), parsed: sdjwt.NewParseCache(bytes), tenants: map[string]*tenant{}}
}

// Get returns a policy, or nil.
func (s *Set) Get(name bundle.Name) *Policy {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if t := s.tenants[name.Namespace]; t != nil {
		return t.policies[name.Name]
	}
	return nil
}

// Put adds or replaces a policy. One that does not compile refuses every presentation. It may
// change which other policies of the namespace are past its budget, and so may Delete.
func (s *Set) Put(source *bundle.Policy) {
	s.writing.Lock()
	defer s.writing.Unlock()
	t := s.tenants[source.Name.Namespace]
	if t == nil {
		t = &tenant{policies: map[string]*Policy{}, remote: trust.NewRemote(s.env.Fetch, s.env.Now)}
	}
	p := &Policy{Name: source.Name, Audit: source.Audit, RequestFrom: source.RequestFrom, BlankHeaders: blankHeaders(source), set: s, source: source, spec: source}
	if old := s.Get(p.Name); old != nil && old.source == old.spec && sameSpec(old.spec, source) {
		p.compiled, p.invalid = old.compiled, old.invalid // and keep what it has fetched
	} else {
		p.compiled, p.invalid = compile(source, t.remote)
	}
	p.charge = p.compiled.charge(source)
	s.update(p.Name, t, p)
}

// update puts p in place of a tenant's policy, or nil to remove it. The caller holds writing.
func (s *Set) update(name bundle.Name, t *tenant, p *Policy) {
	changes := t.rebudget(name.Name, p)
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(t.policies, name.Name)
	maps.Copy(t.policies, changes)
	t.measureWindows()
	if s.tenants[name.Namespace] = t; len(t.policies) == 0 {
		delete(s.tenants, name.Namespace)
	}
}

// sameSpec does not go by the generation alone, which a restored cluster hands out a second time.
func sameSpec(a, b *bundle.Policy) bool {
	other := *b
	other.Version, other.TokenHash = a.Version, a.TokenHash
	return reflect.DeepEqual(a, &other)
}

// Source returns what the policy was compiled from.
func (p *Policy) Source() *bundle.Policy { return p.source }

// Bundle returns all that a policy judges by.
func (s *Set) Bundle(name bundle.Name) (b bundle.Bundle) {
	p := s.Get(name)
	if p == nil || s.env.Cluster.Unreadable(name.Namespace) {
		return b
	}
	b.Policy = p.source
	for _, issuer := range p.source.Issuers {
		if issuer.Key != nil {
			s.env.Cluster.AddTo(&b, *issuer.Key)
		}
	}
	return b
}

// Delete removes a policy.
func (s *Set) Delete(name bundle.Name) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if t := s.tenants[name.Namespace]; t != nil {
		s.update(name, t, nil)
	}
}

func (t *tenant) measureWindows() {
	t.windows = map[string]time.Duration{}
	for _, p := range t.policies {
		if p.invalid == nil && p.singleUse {
			t.windows[p.audience] = max(t.windows[p.audience], p.window())
		}
	}
}

// sharedWindow is how long p, or a policy that shares its replay records, accepts a
// key binding.
func (p *Policy) sharedWindow() time.Duration {
	p.set.mu.RLock()
	defer p.set.mu.RUnlock()
	if t := p.set.tenants[p.Name.Namespace]; t != nil {
		return max(t.windows[p.audience], p.window())
	}
	return p.window()
}
