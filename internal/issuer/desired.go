package issuer

import (
	"fmt"
	"slices"
	"strings"

	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
)

// Desired is what the spec asks for, as far as it could be resolved.
type Desired struct {
	// Fault is why it cannot be signed. Without one, all other fields are set.
	Fault   *Fault
	Request *issuance.Request
	Inputs  []byte       // the request's digest
	Terms   *grant.Terms // of the grant that allows it
}

// Resolve reads the spec of a credential under a key's settings, and asks that key's grants, unless
// they are nil. It fills in all that it can before it meets an error, which may be a [*Fault].
func Resolve(f *Facts, settings issuance.Issuer, grants *grant.Set, read issuance.SourceReader) (d Desired, _ error) {
	notGranted := func(why error) error {
		return Faultf(v1alpha1.ReasonNotGranted, "IssuerKey %s: %v; change the spec, or ask the key's owner for a grant", f.Key.Name, why)
	}
	if grants != nil {
		if err := grants.Serves(f.Namespace); err != nil {
			return d, notGranted(err)
		}
	}
	request, err := issuance.NewRequest(f.Credential, settings, read)
	if err != nil {
		return d, AsFault(err)
	}
	inputs, err := request.Digest()
	if err != nil {
		return d, err
	}
	d.Request, d.Inputs = request, inputs[:]
	if grants == nil {
		return d, nil
	}
	terms, err := grants.Allow(f.Namespace, request.Types, grant.SubjectOf(f.Credential, request.Claims, request.Hidden))
	if err != nil {
		return d, notGranted(err)
	}
	d.Terms = &terms
	return d, checkTemplate(f.Credential.Spec.SecretTemplate)
}

func checkTemplate(template v1alpha1.SecretTemplate) error {
	path := field.NewPath("spec", "secretTemplate")
	faults := append(
		metavalidation.ValidateLabels(template.Labels, path.Child("labels")),
		apivalidation.ValidateAnnotations(template.Annotations, path.Child("annotations"))...)
	var messages []string
	for _, fault := range faults {
		messages = append(messages, fault.Error())
	}
	for _, entries := range []map[string]string{template.Labels, template.Annotations} {
		for key := range entries {
			if strings.HasPrefix(key, v1alpha1.GroupVersion.Group+"/") {
				messages = append(messages, fmt.Sprintf("%s: %s is the operator's to set; remove it", path, key))
			}
		}
	}
	if messages == nil {
		return nil
	}
	return Faultf(v1alpha1.ReasonInvalidSpec, "%s", slices.Min(messages)) // the same one each time
}
