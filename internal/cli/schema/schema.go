// Package schema does to an object of our kinds what the API server does when it is created,
// with the API server's own code: it applies the CRD's defaults, and validates the result.
package schema

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	structural "k8s.io/apiextensions-apiserver/pkg/apiserver/schema"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/cel"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/defaulting"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/listtype"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/objectmeta"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/pruning"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/validation"
	metavalidation "k8s.io/apimachinery/pkg/api/validation"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kubejson "k8s.io/apimachinery/pkg/util/json"
	"k8s.io/apimachinery/pkg/util/validation/field"
	celconfig "k8s.io/apiserver/pkg/apis/cel"
	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/config/crd"
)

// A Fault is why the API server would refuse an object.
type Fault struct {
	// Field is a path like spec.services[0].url.
	Field, Message string
}

func (f *Fault) Error() string { return f.Field + ": " + f.Message }

type schema struct {
	structure *structural.Structural
	values    validation.SchemaValidator
	rules     *cel.Validator
}

// schemas are compiled when first needed, since the rules take a while.
var schemas = map[string]func() (*schema, error){
	"IssuerKey": lazily("issuerkeys"), "SDCredential": lazily("sdcredentials"), "PresentationPolicy": lazily("presentationpolicies"),
}

func lazily(plural string) func() (*schema, error) {
	return sync.OnceValues(func() (*schema, error) { return compile("bases/sdjwt.dev_" + plural + ".yaml") })
}

func compile(file string) (_ *schema, err error) {
	var definition apiextensionsv1.CustomResourceDefinition
	text, err := crd.Files.ReadFile(file)
	if err := errors.Join(err, yaml.Unmarshal(text, &definition)); err != nil {
		return nil, err
	}
	var properties apiextensions.JSONSchemaProps
	if err := apiextensionsv1.Convert_v1_JSONSchemaProps_To_apiextensions_JSONSchemaProps(definition.Spec.Versions[0].Schema.OpenAPIV3Schema, &properties, nil); err != nil {
		return nil, err
	}
	s := new(schema)
	if s.structure, err = structural.NewStructural(&properties); err != nil {
		return nil, err
	}
	s.rules = cel.NewValidator(s.structure, true, celconfig.PerCallLimit)
	s.values, _, err = validation.NewSchemaValidator(&properties)
	return s, err
}

// Has reports whether kind is one of those that users write.
func Has(kind string) bool { return schemas[kind] != nil }

// Decode reads an object of such a kind as the API server would store it in namespace, and so
// without its status. An object that it would refuse gives a [*Fault].
func Decode(ctx context.Context, kind, namespace string, text []byte, into any) error {
	s, err := schemas[kind]()
	if err != nil {
		return err
	}
	var object map[string]any
	if err := kubejson.Unmarshal(text, &object); err != nil {
		return err
	}
	delete(object, "status")
	meta, _, unknown, err := objectmeta.GetObjectMetaWithOptions(object, objectmeta.ObjectMetaOptions{ReturnUnknownFieldPaths: true})
	if err != nil || meta == nil {
		return &Fault{"metadata", fmt.Sprintf("it must have a name, and only text in labels and annotations (%v)", err)}
	}
	unknown = append(unknown, pruning.PruneWithOptions(object, s.structure, true, structural.UnknownFieldPathOptions{TrackUnknownFieldPaths: true})...)
	if len(unknown) > 0 {
		return &Fault{slices.Min(unknown), "unknown field; check its spelling and its indentation"}
	}
	defaulting.PruneNonNullableNullsWithoutDefaults(object, s.structure)
	defaulting.Default(object, s.structure)
	meta.Namespace = namespace
	if faults := s.validate(ctx, meta, object); len(faults) > 0 {
		first := slices.MinFunc(faults, func(a, b *field.Error) int { return strings.Compare(a.Error(), b.Error()) }) // the same one each time
		first.BadValue = field.OmitValueType{}                                                                        // it may be a claim, or a private key
		return &Fault{first.Field, first.ErrorBody()}
	}
	object["metadata"] = meta
	if text, err = json.Marshal(object); err != nil {
		return err
	}
	return json.Unmarshal(text, into)
}

func (s *schema) validate(ctx context.Context, meta *metav1.ObjectMeta, object map[string]any) field.ErrorList {
	faults := slices.Concat(
		metavalidation.ValidateObjectMeta(meta, true, metavalidation.NameIsDNSSubdomain, field.NewPath("metadata")),
		validation.ValidateCustomResource(nil, object, s.values),
		listtype.ValidateListSetsAndMaps(nil, s.structure, object))
	if len(faults) == 0 { // the rules rely on the types
		faults, _ = s.rules.Validate(ctx, nil, s.structure, object, nil, celconfig.RuntimeCELCostBudget)
	}
	return faults
}
