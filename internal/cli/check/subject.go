package check

import (
	"k8s.io/apimachinery/pkg/runtime"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
)

// subjectOf returns what a grant's rule sees.
func subjectOf(credential *v1alpha1.SDCredential, claims map[string]any, hidden []string) func() grant.Subject {
	return func() grant.Subject {
		object, _ := runtime.DefaultUnstructuredConverter.ToUnstructured(credential) // a rule that reads nil refuses
		return grant.Subject{Claims: claims, Hidden: hidden, Object: object}
	}
}
