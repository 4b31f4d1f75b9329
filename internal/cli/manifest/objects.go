package manifest

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"strings"

	"go.yaml.in/yaml/v3"
	strictjson "sigs.k8s.io/json"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

// An Object is known by its head, and read in full only if it is used.
type Object struct {
	APIVersion, Kind, Name string
	// Namespace is the one given to [Objects] if the object names none.
	Namespace string
	// JSON is the object as it was written.
	JSON json.RawMessage

	node *yaml.Node
}

// ID returns <namespace>/<name>.
func (o Object) ID() string { return o.Namespace + "/" + o.Name }

// Objects returns the objects of a file in YAML or JSON, with lists opened. It passes over
// documents that are neither an object nor a list.
func Objects(data []byte, namespace string) (objects []Object, _ error) {
	documents, err := split(data)
	for i := 0; i < len(documents) && err == nil; i++ {
		objects, err = appendObjects(objects, documents[i], namespace, 0)
	}
	return objects, err
}

// maxListDepth keeps the work linear, since each level reads all that is below it.
const maxListDepth = 4

func appendObjects(objects []Object, d document, namespace string, depth int) (_ []Object, err error) {
	if depth > maxListDepth {
		return nil, fmt.Errorf("its lists of objects nest past the limit of %d levels", maxListDepth)
	}
	var head struct {
		APIVersion string `json:"apiVersion"`
		Kind       string `json:"kind"`
		Metadata   struct {
			Name      string `json:"name"`
			Namespace string `json:"namespace"`
		} `json:"metadata"`
		Items json.RawMessage `json:"items"`
	}
	list := d.node
	switch d.text[0] {
	case '[':
		head.Items = d.text
	case '{':
		if err := strictjson.UnmarshalCaseSensitivePreserveInts(d.text, &head); err != nil {
			return nil, fmt.Errorf("line %d: an object's apiVersion, kind, name or namespace is not a string: %w", d.node.Line, err)
		}
		if head.Items == nil || head.Metadata.Name != "" && !strings.HasSuffix(head.Kind, "List") { // a list has no name, however its kind is spelt
			return append(objects, Object{head.APIVersion, head.Kind, head.Metadata.Name, cmp.Or(head.Metadata.Namespace, namespace), d.text, d.node}), nil
		}
		list, _ = child(d.node, "items")
	}
	var items []json.RawMessage
	_ = json.Unmarshal(head.Items, &items) // a list without items adds nothing
	for i, item := range items {
		node, _ := child(cmp.Or(list, d.node), fmt.Sprint(i))
		if objects, err = appendObjects(objects, document{item, cmp.Or(node, d.node)}, namespace, depth+1); err != nil {
			return nil, err
		}
	}
	return objects, nil
}

var kindsInWords = map[reflect.Kind]string{
	reflect.String: "a string", reflect.Bool: "true or false", reflect.Slice: "a list",
	reflect.Int32: "a whole number", reflect.Int64: "a whole number",
}

// Decode reads an object of our API as strictly as kubectl apply does. It applies no defaults.
func (o Object) Decode(into any) error {
	if o.APIVersion != v1alpha1.GroupVersion.String() {
		return fmt.Errorf("%s %s needs apiVersion: %s", o.Kind, o.ID(), v1alpha1.GroupVersion)
	}
	faults, err := strictjson.UnmarshalStrict(o.JSON, into)
	if misfit, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		err = fmt.Errorf("%s must be %s, not this %s", misfit.Field, cmp.Or(kindsInWords[misfit.Type.Kind()], "an object"), misfit.Value)
	}
	if err == nil && len(faults) > 0 {
		err = faults[0]
	}
	if err != nil {
		return fmt.Errorf("%s %s: %w", o.Kind, o.ID(), err)
	}
	return nil
}

// Entries merges the text and the base64 entries of a Secret or a ConfigMap.
func (o Object) Entries() (map[string][]byte, error) {
	textField, binaryField := "stringData", "data"
	if o.Kind == "ConfigMap" {
		textField, binaryField = "data", "binaryData"
	}
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(o.JSON, &fields); err != nil {
		return nil, err
	}
	var text map[string]string
	var binary map[string][]byte
	if fields[textField] != nil && json.Unmarshal(fields[textField], &text) != nil {
		return nil, fmt.Errorf("each entry of %s must be a string; put numbers in quotes", textField)
	}
	if fields[binaryField] != nil && json.Unmarshal(fields[binaryField], &binary) != nil {
		return nil, fmt.Errorf("each entry of %s must be base64; put text in %s", binaryField, textField)
	}
	entries := map[string][]byte{}
	maps.Copy(entries, binary)
	for key, value := range text {
		entries[key] = []byte(value)
	}
	return entries, nil
}
