package issuance

import (
	"fmt"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestAPlainJWTRefusesWhatItCannotDo(t *testing.T) {
	const sound = "holder: {binding: None}, claims: {aud: vault, team: shop}"
	for spec, want := range map[string]string{
		sound:                              "<nil>",
		sound + `, disclosable: ["*"]`:     "<nil>",
		sound + ", disclosable: []":        "<nil>",
		sound + ", disclosable: [team]":    "spec.disclosable: the format jwt hides nothing",
		sound + ", decoys: {count: 1}":     "spec.decoys: the format jwt hides nothing",
		sound + ", hashAlgorithm: sha-256": "spec.hashAlgorithm: the format jwt hides nothing",
		sound + ", batchSize: 2":           "spec.batchSize: tokens of the format jwt show all",
		"claims: {aud: vault}":             "spec.holder.binding: the format jwt is a bearer token, and is bound to no key; set holder: {binding: None}",
		"holder: {binding: None}":          "spec.claims: the format jwt needs the claim aud",
	} {
		var credential v1alpha1.SDCredential
		if err := yaml.UnmarshalStrict([]byte("{"+spec+"}"), &credential.Spec); err != nil {
			t.Fatal(err)
		}
		if _, err := NewRequest(&credential, Issuer{Name: "https://issuer.example", Format: sdjwt.FormatJWT}, nil); !strings.HasPrefix(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %s", spec, err, want)
		}
	}
}
