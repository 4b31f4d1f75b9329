package check

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
)

func refOf(from v1alpha1.ClaimSource) (kind string, _ *v1alpha1.KeyRef) {
	if from.SecretKeyRef != nil {
		return "Secret", from.SecretKeyRef
	}
	return "ConfigMap", from.ConfigMapKeyRef
}

// findSources counts a claim as unknown if its object is not among the files, as Secrets seldom are.
func (r *run) findSources(c *caller) {
	c.sources = map[string]source{}
	for i, from := range c.object.Spec.ClaimsFrom {
		kind, ref := refOf(from)
		found := r.sources[identity{kind, name{Namespace: c.Namespace, Name: ref.Name}}]
		if len(found) > 0 && !slices.ContainsFunc(found, func(s source) bool { return !bytes.Equal(s.JSON, found[0].JSON) }) {
			c.sources[from.Claim] = found[0]
			continue
		}
		why := c.at(fmt.Sprintf("spec.claimsFrom[%d]", i), "SDCredential %s: the claim %s comes from the %s %s, which is not among the files, or is there in several versions",
			c.ID(), from.Claim, kind, ref.Name)
		c.unknown[from.Claim], c.doubt = &unknown{why, from.JSON}, &why
	}
}

// readSource gives a stand-in for a claim that is unknown.
func (c *caller) readSource(from v1alpha1.ClaimSource) ([]byte, error) {
	found, known := c.sources[from.Claim]
	if !known {
		return []byte(`"unknown"`), nil
	}
	kind, ref := refOf(from)
	missing := func(format string, args ...any) error {
		return issuer.Faultf(v1alpha1.ReasonSourceMissing, "spec.claimsFrom: the %s %s (%s:%d) %s", kind, ref.Name, found.file, found.Line(""), fmt.Sprintf(format, args...))
	}
	entries, err := found.Entries()
	value, present := entries[ref.Key]
	switch {
	case err != nil:
		return nil, missing("cannot be applied: %v", err)
	case found.labels[v1alpha1.LabelUse] != v1alpha1.UseClaims:
		return nil, missing("lacks the label %s: %s", v1alpha1.LabelUse, v1alpha1.UseClaims)
	case !present:
		return nil, missing("has no entry %q", ref.Key)
	}
	return value, nil
}
