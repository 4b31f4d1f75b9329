package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

// keyFields are the specs that take a JWK, by kind.
var keyFields = map[string]struct{ plural, spec string }{
	"SDCredential":       {"sdcredentials", "issuerKeyRef: {name: k}, holder: {binding: Provided, publicKey: {%s}}"},
	"PresentationPolicy": {"presentationpolicies", "audience: a, issuers: [{issuerKeyRef: {name: k}}, {issuer: a, jwks: {keys: [{kty: EC}, {%s}]}}]"},
}

func TestTheSchemaRefusesPrivateKeys(t *testing.T) {
	t.Parallel()
	for kind, field := range keyFields {
		for _, member := range []string{"d", "p", "q", "dp", "dq", "qi", "k", "priv"} {
			_, err := create(t, kind, fmt.Sprintf(field.spec, "kty: EC, "+member+": c2VjcmV0"))
			if text := fmt.Sprint(err); !strings.Contains(text, "private key; give only the public part") || strings.Contains(text, "c2VjcmV0") {
				t.Errorf("%s with %s: %v", kind, member, err)
			}
		}
		object, err := create(t, kind, fmt.Sprintf(field.spec, "kty: EC, x5c: [kept]"))
		if err != nil || !strings.Contains(fmt.Sprint(object.Object["spec"]), "x5c:[kept]") {
			t.Errorf("%s with a public key: %v, %v", kind, err, object)
		}
	}
}

// The kinds are installed in a group of their own, first without the rule.
func TestAnObjectStoredWithAPrivateKeyCanBeUpdated(t *testing.T) {
	t.Parallel()
	const secret = ", d: c2VjcmV0"
	withoutRule := strings.NewReplacer("!self.exists(", "true || !self.exists(", "!(has(self.d)", "true || !(has(self.d)")
	for kind, field := range keyFields {
		parse := func(text string) *unstructured.Unstructured {
			object := &unstructured.Unstructured{}
			if err := yaml.Unmarshal([]byte(strings.ReplaceAll(text, "sdjwt.dev", "stored.example")), object); err != nil {
				t.Fatal(err)
			}
			return object
		}
		apply := func(text string) error {
			return cluster.Client.Apply(t.Context(), client.ApplyConfigurationFromUnstructured(parse(text)), client.FieldOwner("test"))
		}
		manifest := func(name, more string) string {
			return fmt.Sprintf("{apiVersion: sdjwt.dev/v1alpha1, kind: %s, metadata: {name: %s, namespace: default}, spec: {"+field.spec+"}}", kind, name, "kty: EC"+more)
		}
		crd := string(must(os.ReadFile(filepath.Join(testcluster.Root(), "config", "crd", "bases", "sdjwt.dev_"+field.plural+".yaml"))))

		testcluster.Eventually(t, func() error { return apply(withoutRule.Replace(crd)) })
		testcluster.Eventually(t, func() error { return apply(manifest("stored", secret)) })
		testcluster.Eventually(t, func() error { return apply(crd) })
		testcluster.Eventually(t, func() error {
			err := cluster.Client.Create(t.Context(), parse(manifest("new", secret)), client.DryRunAll)
			if !strings.Contains(fmt.Sprint(err), "private key") {
				return fmt.Errorf("a new %s: got %w", kind, err)
			}
			return nil
		})

		stored := parse(manifest("stored", secret))
		merge := func(text string) client.Patch { return client.RawPatch(types.MergePatchType, []byte(text)) }
		for change, err := range map[string]error{
			"a label":       cluster.Client.Patch(t.Context(), stored, merge(`{"metadata":{"labels":{"a":"b"}}}`)),
			"another field": cluster.Client.Patch(t.Context(), stored, merge(`{"spec":{"state":"Suspended","leeway":"1s"}}`), client.FieldValidation("Ignore")),
			"its status":    cluster.Client.Status().Patch(t.Context(), stored, merge(`{"status":{"observedGeneration":1}}`)),
		} {
			if err != nil {
				t.Errorf("%s, %s: %v", kind, change, err)
			}
		}
		if err := apply(manifest("stored", "")); err != nil {
			t.Errorf("%s, with the private part taken out: %v", kind, err)
		}
		if err := apply(manifest("stored", secret)); !strings.Contains(fmt.Sprint(err), "private key") {
			t.Errorf("%s, with the private part put back: %v", kind, err)
		}
	}
}
