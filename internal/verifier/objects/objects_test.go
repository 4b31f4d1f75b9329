package objects

import (
	"encoding/json"
	"reflect"
	"slices"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

// A field that is added to the kind and forgotten here would be accepted, and never enforced.
func TestEveryFieldOfAPolicyReachesTheJudge(t *testing.T) {
	controllers := []string{"SecretName", "ServiceNames"}
	samples := map[reflect.Type]any{
		reflect.TypeFor[string]():                 "x",
		reflect.TypeFor[bool]():                   true,
		reflect.TypeFor[*bool]():                  new(false),
		reflect.TypeFor[[]string]():               []string{"x"},
		reflect.TypeFor[map[string]string]():      map[string]string{"x": "y"},
		reflect.TypeFor[v1alpha1.Duration]():      v1alpha1.Duration("7s"),
		reflect.TypeFor[v1alpha1.Format]():        v1alpha1.Format("ebsi"),
		reflect.TypeFor[v1alpha1.Expiry]():        v1alpha1.ExpiryOptional,
		reflect.TypeFor[v1alpha1.PolicyMode]():    v1alpha1.ModeAudit,
		reflect.TypeFor[v1alpha1.StatusCheck]():   v1alpha1.StatusRequired,
		reflect.TypeFor[v1alpha1.RequestSource](): v1alpha1.RequestFromPath,
		reflect.TypeFor[*v1alpha1.JWKS]():         &v1alpha1.JWKS{},
		reflect.TypeFor[*v1alpha1.IssuerKeyRef](): &v1alpha1.IssuerKeyRef{Name: "x"},
	}
	object := &v1alpha1.PresentationPolicy{}
	spec := &object.Spec
	spec.Issuers, spec.User = make([]v1alpha1.TrustedIssuer, 1), &v1alpha1.UserMapping{}
	parts, walked := []any{spec, &spec.Issuers[0], &spec.KeyBinding, spec.User}, []string{"Issuers", "KeyBinding", "User"}
	sent := func() string {
		text, err := json.Marshal(Policy(object))
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	for _, part := range parts {
		for field, value := range reflect.ValueOf(part).Elem().Fields() {
			if slices.Contains(walked, field.Name) || slices.Contains(controllers, field.Name) {
				continue
			}
			sample, ok := samples[field.Type]
			if !ok {
				t.Fatalf("%s: add a sample of %s", field.Name, field.Type)
			}
			before := sent()
			if value.Set(reflect.ValueOf(sample)); sent() == before {
				t.Errorf("%s changes nothing that a judge gets", field.Name)
			}
		}
	}
}
