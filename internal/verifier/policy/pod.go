package policy

import (
	"cmp"
	"maps"
	"slices"
)

// admissionPrefix starts the nonce of a pod's presentation, which anyone who can
// read the pod can copy.
const admissionPrefix = "admit:"

// A Pod is what asks for admission.
type Pod struct {
	Namespace string
	// Object is the pod as JSON.
	Object map[string]any
}

func (p *Pod) spec() map[string]any {
	spec, _ := p.Object["spec"].(map[string]any)
	return spec
}

func (p *Pod) nonce() string {
	account, _ := p.spec()["serviceAccountName"].(string)
	return admissionPrefix + p.Namespace + "/" + cmp.Or(account, "default")
}

// views returns the values of object that a rule must hold for: null at the other
// endpoints. A rule about containers must not be got round by an init or ephemeral
// container, so a pod that has such is also shown with them among its containers.
func (p *Pod) views() []any {
	if p == nil {
		return []any{nil}
	}
	list := func(name string) []any {
		containers, _ := p.spec()[name].([]any)
		return containers
	}
	others := slices.Concat(list("initContainers"), list("ephemeralContainers"))
	if len(others) == 0 {
		return []any{p.Object}
	}
	merged, spec := maps.Clone(p.Object), maps.Clone(p.spec())
	merged["spec"], spec["containers"] = spec, slices.Concat(list("containers"), others)
	return []any{p.Object, merged}
}
