package policy

import (
	"errors"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
)

type spec = v1alpha1.PresentationPolicySpec

// A fixture has one published issuer, shop/corp.
type fixture struct {
	*Set
	t          *testing.T
	clock      *testissuer.Clock
	authority  *testserver.Authority
	corp       *testissuer.Issuer
	generation int64
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, clock: testissuer.NewClock(), authority: testserver.NewAuthority(t, nil)}
	f.Set = NewSet(Environment{
		Cluster: trust.NewCluster(), Fetch: fetch.NewClient(testserver.OnlyLoopback, f.authority.Pool()),
		Replay: replay.NewMemory(1000, f.clock.Now), Now: f.clock.Now,
	})
	f.corp = f.issuer("shop", "corp")
	f.publish(f.corp)
	return f
}

func (f *fixture) issuer(namespace, name string) *testissuer.Issuer {
	return testissuer.New(f.t, namespace, name, f.clock.Now)
}

func (f *fixture) publish(issuer *testissuer.Issuer) {
	f.env.Cluster.SetKey(objects.Key(issuer.Object()))
	f.env.Cluster.SetList(objects.List(issuer.List()))
}

// policy puts a new generation of the policy <namespace>/<name> in force.
func (f *fixture) policy(name string, changes ...func(*spec)) *Policy {
	object := f.corp.Policy("")
	object.Namespace, object.Name, _ = strings.Cut(name, "/")
	object.Spec.Issuers[0].IssuerKeyRef.Namespace = "shop"
	f.generation++
	object.Generation = f.generation
	for _, change := range changes {
		change(&object.Spec)
	}
	f.Put(objects.Policy(object))
	return f.Get(objects.Policy(object).Name)
}

func trusting(entries ...v1alpha1.TrustedIssuer) func(*spec) {
	return func(s *spec) { s.Issuers = entries }
}

func (f *fixture) expect(p *Policy, presentation string, want error) *Pass {
	f.t.Helper()
	return f.expectOf(p, Request{Presentation: presentation}, want)
}

func (f *fixture) expectOf(p *Policy, request Request, want error) *Pass {
	f.t.Helper()
	pass, err := p.Judge(f.t.Context(), request)
	if !errors.Is(err, want) || (pass == nil) == (err == nil) {
		f.t.Fatalf("got %v, want %v", err, want)
	}
	return pass
}
