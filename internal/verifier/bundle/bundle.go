// Package bundle is what a judge knows of the cluster, in types that need no Kubernetes
// package, and the way that a guard follows it. Package objects makes it from the kinds.
//
// The verifier sends a guard one [Update] a line. The guard keeps a [Copy], and names its
// [Position] whenever it turns to a verifier, which may be another replica each time.
package bundle

import (
	"bytes"
	"encoding/json"
	"slices"
	"time"
)

// Heartbeat is the longest that a verifier leaves a guard without an [Update].
const Heartbeat = time.Second

// A Bundle is all that one policy judges by: the policy, and the keys and lists of the
// IssuerKeys that it names. Its objects are shared, and never changed.
type Bundle struct {
	// Policy is nil if there is none that may be used.
	Policy *Policy
	Keys   []*Key
	Lists  []*List
}

// An Update says how a bundle has changed.
type Update struct {
	// Age is how long ago the verifier last knew that it was current.
	Age time.Duration `json:"age"`
	// Whole says that the update stands in place of all before it. If it has no Policy, there is none.
	Whole bool `json:"whole,omitempty"`

	// These are new, or have changed.
	Policy *Policy `json:"policy,omitempty"`
	Keys   []*Key  `json:"keys,omitempty"`
	Lists  []*List `json:"lists,omitempty"`
}

// Whole returns the update that gives a guard b, whatever it had.
func (b Bundle) Whole() Update {
	return Update{Whole: true, Policy: b.Policy, Keys: b.Keys, Lists: b.Lists}
}

// Since returns the update from an earlier bundle to b. Objects change all the time, and seldom
// come or go, so that is simply sent whole.
func (b Bundle) Since(earlier Bundle) (u Update) {
	if (b.Policy == nil) != (earlier.Policy == nil) || !sameNames(b.Keys, earlier.Keys) || !sameNames(b.Lists, earlier.Lists) {
		return b.Whole()
	}
	if b.Policy != earlier.Policy {
		u.Policy = b.Policy
	}
	u.Keys, u.Lists = changed(b.Keys, earlier.Keys), changed(b.Lists, earlier.Lists)
	return u
}

// Changes reports whether u is more than a heartbeat.
func (u Update) Changes() bool { return u.Whole || u.Policy != nil || len(u.Keys)+len(u.Lists) > 0 }

func (b Bundle) with(u Update) Bundle {
	if u.Whole {
		return Bundle{u.Policy, u.Keys, u.Lists}
	}
	if u.Policy != nil {
		b.Policy = u.Policy
	}
	return Bundle{b.Policy, replaced(b.Keys, u.Keys), replaced(b.Lists, u.Lists)}
}

type object interface {
	comparable
	meta() *Meta
}

func (m *Meta) meta() *Meta { return m }

func sameName[T object](a, b T) bool { return a.meta().Name == b.meta().Name }

func sameNames[T object](a, b []T) bool { return slices.EqualFunc(a, b, sameName) }

func changed[T object](now, earlier []T) (objects []T) {
	for i := range now {
		if now[i] != earlier[i] {
			objects = append(objects, now[i])
		}
	}
	return objects
}

func replaced[T object](objects, newer []T) []T {
	objects = slices.Clone(objects)
	for _, next := range newer {
		if i := slices.IndexFunc(objects, func(old T) bool { return sameName(old, next) }); i >= 0 {
			objects[i] = next
		}
	}
	return objects
}

// UnmarshalJSON gives a Fault to a policy with a member that only a later release knows. To
// ignore that member might let in what the policy refuses.
func (p *Policy) UnmarshalJSON(text []byte) error {
	type plain Policy
	strict := json.NewDecoder(bytes.NewReader(text))
	strict.DisallowUnknownFields()
	unknown := strict.Decode((*plain)(p))
	if unknown == nil {
		return nil
	}
	err := json.Unmarshal(text, (*plain)(p))
	p.Fault = "spec: this guard is older than the verifier: " + unknown.Error()
	return err
}
