// Package check tells from manifests alone which calls would pass.
//
// Start at [Run]. It stands in for the cluster only: it makes throwaway keys, and then the
// controller's code issues, the holder's presents, and the verifier's judges. Where a stand-in
// takes the place of something that the files do not hold, a verdict that may rest on it is [Unknown].
package check

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
)

// A Verdict is one of those below, a verifier's reason, or that of a credential's Ready condition.
type Verdict string

// The verdicts that are no one else's reasons.
const (
	Valid            Verdict = "Valid"
	NoPolicy         Verdict = "NoPolicy"         // no policy has the service's audience
	DependsOnRequest Verdict = "DependsOnRequest" // the rule reads the request, and none was given
	Unknown          Verdict = "Unknown"          // the files do not hold enough to tell
)

// A Finding says something about a line of a file. No claim's value is in it.
type Finding struct {
	File    string `json:"file"`
	Line    int    `json:"line"`
	Message string `json:"message"`
}

func (f Finding) String() string { return fmt.Sprintf("%s:%d: %s", f.File, f.Line, f.Message) }

// A Call is an entry of a credential's services, under one policy and with one request.
type Call struct {
	Credential string  `json:"credential"`
	Policy     string  `json:"policy"`
	URL        string  `json:"url"`
	Request    string  `json:"request"`
	Verdict    Verdict `json:"verdict"`
	// Audited says that the policy refuses the call, and its mode lets it through.
	Audited  bool     `json:"audited,omitempty"`
	Disclose []string `json:"disclose"`
	// Unneeded are those of Disclose that can all be taken away, and the policy would read the same.
	Unneeded []string `json:"unneeded"`
	// Cause is nil if the verdict is Valid.
	Cause *Finding  `json:"cause,omitempty"`
	Notes []Finding `json:"notes,omitempty"`
}

func (v Verdict) refuses() bool { return v != Valid && v != DependsOnRequest && v != Unknown }

// Fails reports whether the call is sure not to reach its service.
func (c *Call) Fails() bool { return c.Verdict.refuses() && !c.Audited }

// A Report is the result of a check.
type Report struct {
	Calls []Call `json:"calls"`
	// Problems are faults of objects, whether or not a call meets them.
	Problems []Finding `json:"problems"`
}

// Failures counts the calls that would fail.
func (r *Report) Failures() (n int) {
	for i := range r.Calls {
		if r.Calls[i].Fails() {
			n++
		}
	}
	return n
}

// Options are what the files do not say.
type Options struct {
	// Requests are each tried on each service.
	Requests      []policy.Call
	ClusterDomain string
	Now           time.Time
}

// A run is the cluster that the manifests would make. Once its keys and policies are in, credentials only read it.
type run struct {
	Options
	*Manifests
	Report

	cluster    *trust.Cluster
	signers    map[name]*signer
	byAudience map[string][]*judge
	// contested are the Secrets that several objects ask for.
	contested map[name]bool
}

// Run checks the manifests. An error is no fault of theirs.
func Run(ctx context.Context, m *Manifests, o Options) (*Report, error) {
	r := &run{
		Options: o, Manifests: m, Report: Report{Calls: []Call{}, Problems: []Finding{}},
		cluster: trust.NewCluster(), signers: map[name]*signer{}, byAudience: map[string][]*judge{}, contested: map[name]bool{},
	}
	r.checkSecrets()
	for _, key := range m.keys {
		if err := r.addKey(key); err != nil {
			return nil, err
		}
	}
	r.addPolicies()
	reports := make([]Report, len(m.credentials))
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, credential := range m.credentials {
		group.Go(func() (err error) {
			reports[i], err = r.checkCredential(ctx, credential)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	for _, report := range reports {
		r.Calls, r.Problems = append(r.Calls, report.Calls...), append(r.Problems, report.Problems...)
	}
	slices.SortStableFunc(r.Calls, func(a, b Call) int { return cmp.Compare(a.Credential, b.Credential) })
	return &r.Report, nil
}

// An outcome is a verdict that is not Valid, with its cause.
type outcome struct {
	verdict Verdict
	cause   Finding
}
