package policy

import (
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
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
)

// An Environment is what policies judge with.
type Environment struct {
	Cluster *trust.Cluster
	Fetch   *fetch.Client
	Replay  replay.Store
	Now     func() time.Time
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

// A Policy is one generation of a PresentationPolicy.
type Policy struct {
	*compiled       // nil if it did not compile
	invalid   error // and why

	// These hold even if it did not compile.
	Name        types.NamespacedName
	Mode        v1alpha1.PolicyMode
	RequestFrom v1alpha1.RequestSource
	// BlankHeaders are all that it maps, with no values.
	BlankHeaders []Header

	set        *Set
	uid        types.UID
	generation int64
}

// NewSet returns an empty set.
func NewSet(env Environment) *Set {
	return &Set{env: env, signatures: sdjwt.NewSignatureCache(knownCredentials), parsed: sdjwt.NewParseCache(parsedBytes), tenants: map[string]*tenant{}}
}

// Get returns a policy, or nil.
func (s *Set) Get(name types.NamespacedName) *Policy {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if t := s.tenants[name.Namespace]; t != nil {
		return t.policies[name.Name]
	}
	return nil
}

// Put adds or replaces a policy. One that does not compile refuses every presentation.
func (s *Set) Put(object *v1alpha1.PresentationPolicy) {
	s.writing.Lock()
	defer s.writing.Unlock()
	p := &Policy{
		Name: nameOf(object), Mode: object.Spec.Mode, RequestFrom: object.Spec.RequestFrom, BlankHeaders: blankHeaders(&object.Spec),
		set: s, uid: object.UID, generation: object.Generation,
	}
	if old := s.Get(p.Name); old != nil && old.uid == p.uid && old.generation == p.generation {
		return // and keep what it has fetched
	}
	t := s.tenants[object.Namespace]
	if t == nil {
		t = &tenant{policies: map[string]*Policy{}, remote: trust.NewRemote(s.env.Fetch, s.env.Now)}
	}
	p.compiled, p.invalid = compile(object, t.remote)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.tenants[object.Namespace], t.policies[object.Name] = t, p
	t.measureWindows()
}

// Delete removes a policy.
func (s *Set) Delete(name types.NamespacedName) {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if t := s.tenants[name.Namespace]; t != nil {
		delete(t.policies, name.Name)
		t.measureWindows()
		if len(t.policies) == 0 {
			delete(s.tenants, name.Namespace)
		}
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
