package issuance

import (
	"slices"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// readPlainJWT fits the schema's defaults, which are for SD-JWTs, to the format jwt.
// The library refuses the rest of what that format lacks.
func (r *Request) readPlainJWT() error {
	switch {
	case r.issuer.Format != sdjwt.FormatJWT:
	case r.binding != v1alpha1.BindingNone:
		return invalid("holder.binding", "the format jwt is a bearer token, and is bound to no key; set holder: {binding: None}, or use an SD-JWT format")
	case r.BatchSize > 1:
		return invalid("batchSize", "tokens of the format jwt show all their claims, so a batch would be no harder to link; leave it out")
	case slices.Equal(r.options.Disclosable, []string{"*"}):
		r.options.Disclosable = nil
	}
	return nil
}
