// Package bundle is what a judge knows of the cluster, in types that need no Kubernetes
// package. Package objects makes them from the kinds.
package bundle

// A Bundle is all that one policy judges by: the policy, and the keys and lists of the
// IssuerKeys that it names. Its objects are shared, and never changed.
type Bundle struct {
	// Policy is nil if there is none that may be used.
	Policy *Policy
	Keys   []*Key
	Lists  []*List
}
