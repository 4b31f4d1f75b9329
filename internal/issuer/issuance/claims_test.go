package issuance

import (
	"fmt"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestNoSpecWritesASystemSubject(t *testing.T) {
	read := func(format sdjwt.Format, spec, subject string) error {
		var credential v1alpha1.SDCredential
		if err := yaml.UnmarshalStrict([]byte(strings.ReplaceAll(spec, "SUBJECT", subject)), &credential.Spec); err != nil {
			t.Fatal(err)
		}
		r := &Request{issuer: Issuer{Format: format}}
		return r.readClaims(&credential, func(v1alpha1.ClaimSource) ([]byte, error) { return []byte(subject), nil })
	}
	for _, format := range []sdjwt.Format{sdjwt.FormatW3C, sdjwt.FormatEBSI} {
		for _, spec := range []string{
			"claims: {sub: SUBJECT}", "claims: {id: SUBJECT}", "claims: {credentialSubject: {id: SUBJECT}}",
			"claims: {credentialSubject: [{}, {id: SUBJECT}]}", "claimsFrom: [{claim: id, secretKeyRef: {name: a, key: b}}]",
		} {
			if err := read(format, spec, "did:example:a"); err != nil {
				t.Errorf("%s, %s: %v", format, spec, err)
			}
			if err := read(format, spec, "system:serviceaccount:a:b"); !strings.Contains(fmt.Sprint(err), "the operator alone writes a subject") {
				t.Errorf("%s, %s: got %v", format, spec, err)
			}
		}
	}
	if err := read(sdjwt.FormatVC, "claims: {id: SUBJECT}", "system:a"); err != nil {
		t.Errorf("id is no subject in %s: %v", sdjwt.FormatVC, err)
	}
}
