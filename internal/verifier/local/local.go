// Package local is the judge inside a guard: the verifier's own code, on a copy of one policy's
// bundle. It stands apart from package guard because it links CEL, which pkg/workload must not.
//
// Start at [Judge.Follow].
package local

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/guard"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var (
	errNoBundle = errors.New("the guard has had no bundle from a verifier yet; its log says why")
	errNoPolicy = errors.New("the guard's policy is gone, or the verifier no longer gives it to this guard; its log says which")
)

// Options are what a [Judge] works with. All are required.
type Options struct {
	Verdicts *verdict.Recorder
	// Log is told when the bundle is lost, and when it is back.
	Log *slog.Logger
	Now func() time.Time
}

// A Judge implements [guard.Judge], and reports on its bundle as a Prometheus collector. It is
// safe for concurrent use.
type Judge struct {
	Options
	cluster  *trust.Cluster
	policies *policy.Set

	held    atomic.Pointer[bundle.Copy]
	changes atomic.Uint64
	// servesNone says that the last verifier to answer has no bundles for this guard.
	servesNone atomic.Bool
}

// New returns a judge that leaves everything to the verifier until it follows a bundle.
func New(o Options) *Judge {
	cluster := trust.NewCluster()
	return &Judge{Options: o, cluster: cluster, policies: policy.NewSet(policy.Environment{Cluster: cluster, Now: o.Now, Partial: true})}
}

// apply stores the copy last, so that no call takes the earlier objects for fresh. It has one caller at a time.
func (j *Judge) apply(u bundle.Update) {
	before := j.held.Load()
	next := before.With(u, j.Now())
	for _, key := range u.Keys {
		j.cluster.SetKey(key)
	}
	for _, list := range u.Lists {
		j.cluster.SetList(list)
	}
	if u.Policy != nil {
		j.policies.Put(u.Policy)
	}
	if u.Whole && before != nil {
		j.dropAllBut(before.Bundle, next.Bundle)
	}
	j.held.Store(next)
	if u.Changes() {
		j.changes.Add(1)
	}
}

func (j *Judge) dropAllBut(before, kept bundle.Bundle) {
	for _, key := range before.Keys {
		if !slices.ContainsFunc(kept.Keys, func(k *bundle.Key) bool { return k.Name == key.Name }) {
			j.cluster.DeleteKey(key.Name)
		}
	}
	for _, list := range before.Lists {
		if !slices.ContainsFunc(kept.Lists, func(l *bundle.List) bool { return l.Name == list.Name }) {
			j.cluster.DeleteList(list.Name)
		}
	}
	if before.Policy != nil && (kept.Policy == nil || kept.Policy.Name != before.Policy.Name) {
		j.policies.Delete(before.Policy.Name)
	}
}

// policy returns the policy, if there is one, and why it may not be judged by.
func (j *Judge) policy() (*policy.Policy, error) {
	held := j.held.Load()
	if held == nil {
		return nil, errNoBundle
	}
	if held.Policy != nil {
		if p := j.policies.Get(held.Policy.Name); p != nil {
			return p, held.Check(j.Now())
		}
	}
	return nil, errNoPolicy
}

// Ready returns nil while calls can pass. Behind a verifier that serves no bundles, those are the
// single-use ones. A verifier that is merely away changes nothing until the bundle is too old.
func (j *Judge) Ready() error {
	if _, err := j.policy(); !j.servesNone.Load() {
		return err
	}
	return nil
}

// Changes implements [guard.Judge].
func (j *Judge) Changes() uint64 { return j.changes.Load() }

// Position implements [guard.Judge].
func (j *Judge) Position() string { return j.held.Load().Position(j.Now()).String() }

// MappedHeaders implements [guard.Judge].
func (j *Judge) MappedHeaders() map[string]string {
	if p, _ := j.policy(); p != nil {
		return policy.ByName(p.BlankHeaders)
	}
	return nil
}

// Recheck implements [guard.Judge].
func (j *Judge) Recheck(ctx context.Context, call guard.Call) error {
	p, err := j.policy()
	if err != nil {
		return guard.ErrUndecided // the verifier can tell a deleted policy from one that it may not read
	}
	if err = p.Recheck(ctx, requestOf(call)); errors.Is(err, sdjwt.Unavailable) {
		return guard.ErrUndecided
	}
	return err
}

func requestOf(call guard.Call) policy.Request {
	return policy.Request{Presentation: call.Presentation, Call: &policy.Call{Method: call.Method, Target: call.Path}, WantHeaders: true}
}

// Connect implements [guard.Judge].
func (j *Judge) Connect(nonce, remoteAddr string) guard.Connection {
	return &connection{judge: j, proofs: policy.Connection{Nonce: nonce}, origin: verdict.Origin{Door: verdict.Guard, Peer: verdict.AddrOf(remoteAddr)}}
}

type connection struct {
	judge  *Judge
	proofs policy.Connection
	origin verdict.Origin
}

func (c *connection) Judge(ctx context.Context, call guard.Call) (guardapi.Answer, error) {
	p, err := c.judge.policy()
	switch {
	case errors.Is(err, errNoBundle):
		return guardapi.Answer{}, guard.ErrUndecided
	case err != nil:
		return guardapi.Answer{}, c.refuseUnjudged(p, call, err)
	}
	request := requestOf(call)
	request.Connection = &c.proofs
	switch outcome := c.judge.Verdicts.Decide(ctx, p, request, c.origin); {
	case outcome.Pass != nil:
		answer := guardapi.Answer{Allow: true, Headers: policy.ByName(outcome.Pass.Headers)}
		if call.WantClaims {
			answer.Claims, err = jsonvalue.Marshal(outcome.Pass.Claims)
		}
		return answer, err
	case outcome.Audited:
		return guardapi.Answer{Allow: true, Audited: true, Headers: policy.ByName(p.BlankHeaders)}, nil
	case outcome.Refusal != nil:
		return guardapi.Answer{}, outcome.Refusal
	}
	return guardapi.Answer{}, guard.ErrUndecided
}

// refuseUnjudged holds under Audit too, since the mode may be among what has changed.
func (c *connection) refuseUnjudged(p *policy.Policy, call guard.Call, cause error) error {
	v := verdict.Verdict{Origin: c.origin, Method: call.Method, Target: call.Path, Refusal: &sdjwt.Error{Reason: sdjwt.Unavailable, Message: cause.Error()}}
	if p != nil {
		v.Namespace, v.Policy = p.Name.Namespace, p.Name.Name
	}
	c.judge.Verdicts.Record(v)
	return v.Refusal
}
