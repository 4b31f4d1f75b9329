// Package manifest finds an SDCredential, and what it refers to, in a file of
// Kubernetes objects.
package manifest

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	strictjson "sigs.k8s.io/json"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
)

// An Input is an SDCredential with the objects beside it.
type Input struct {
	Credential *v1alpha1.SDCredential
	// IssuerKey is the spec of the key that it names, or zero if that is not in the file.
	IssuerKey v1alpha1.IssuerKeySpec

	objects []object
}

// An object is known by its head, and read in full only if it is used.
type object struct {
	APIVersion string `json:"apiVersion"`
	Kind       string `json:"kind"`
	Metadata   struct {
		Name      string `json:"name"`
		Namespace string `json:"namespace"`
	} `json:"metadata"`

	text json.RawMessage
}

func (o object) id() string { return o.Metadata.Namespace + "/" + o.Metadata.Name }

// Read picks the SDCredential of this name, or the only one if name is empty.
// Objects that name no namespace are in this one.
func Read(data []byte, name, namespace string) (*Input, error) {
	documents, err := split(data)
	if err != nil {
		return nil, err
	}
	in := &Input{Credential: new(v1alpha1.SDCredential)}
	for _, document := range documents {
		if err := in.add(document, namespace, 0); err != nil {
			return nil, err
		}
	}
	chosen, err := in.pick(name)
	if err != nil {
		return nil, err
	}
	if err := chosen.decode(in.Credential); err != nil {
		return nil, err
	}
	in.Credential.Namespace = chosen.Metadata.Namespace
	if err := in.readIssuerKey(); err != nil {
		return nil, err
	}
	return in, nil
}

// maxListDepth keeps the work linear, since each level reads all that is below it.
const maxListDepth = 4

// add takes an object, or those in a list. It passes over what is neither.
func (in *Input) add(document json.RawMessage, namespace string, depth int) error {
	if depth > maxListDepth {
		return fmt.Errorf("its lists of objects nest past the limit of %d levels", maxListDepth)
	}
	var items []json.RawMessage
	var head struct {
		object
		Items json.RawMessage `json:"items"`
	}
	switch document[0] {
	case '[':
		head.Items = document
	case '{':
		if err := strictjson.UnmarshalCaseSensitivePreserveInts(document, &head); err != nil {
			return fmt.Errorf("an object's apiVersion, kind, name or namespace is not a string: %w", err)
		}
		if !strings.HasSuffix(head.Kind, "List") {
			head.text, head.Metadata.Namespace = document, cmp.Or(head.Metadata.Namespace, namespace)
			in.objects = append(in.objects, head.object)
			return nil
		}
	}
	_ = json.Unmarshal(head.Items, &items) // a list without items adds nothing
	for _, item := range items {
		if err := in.add(item, namespace, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func (in *Input) pick(name string) (object, error) {
	var all []string
	var found []object
	for _, o := range in.objects {
		if o.Kind == "SDCredential" {
			all = append(all, o.id())
			if name == "" || name == o.Metadata.Name || name == o.id() {
				found = append(found, o)
			}
		}
	}
	switch {
	case len(all) == 0:
		return object{}, fmt.Errorf("no object has kind: SDCredential; the file holds %s", in.contents())
	case len(found) != 1:
		return object{}, fmt.Errorf("its SDCredentials are %s; pick exactly one with --name", strings.Join(all, ", "))
	}
	return found[0], nil
}

// contents names the first few objects, in quotes so that a stray space shows.
func (in *Input) contents() string {
	var names []string
	for _, o := range in.objects[:min(len(in.objects), 10)] {
		names = append(names, fmt.Sprintf("%q %q", o.Kind, o.id()))
	}
	return cmp.Or(strings.Join(names, ", "), "no object")
}

var kindsInWords = map[reflect.Kind]string{
	reflect.String: "a string", reflect.Bool: "true or false", reflect.Slice: "a list",
	reflect.Int32: "a whole number", reflect.Int64: "a whole number",
}

// decode reads an object of our API as strictly as kubectl apply does.
func (o object) decode(into any) error {
	if o.APIVersion != v1alpha1.GroupVersion.String() {
		return fmt.Errorf("%s %s needs apiVersion: %s", o.Kind, o.id(), v1alpha1.GroupVersion)
	}
	faults, err := strictjson.UnmarshalStrict(o.text, into)
	if misfit, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		err = fmt.Errorf("%s must be %s, not this %s", misfit.Field, cmp.Or(kindsInWords[misfit.Type.Kind()], "an object"), misfit.Value)
	}
	if err == nil && len(faults) > 0 {
		err = faults[0]
	}
	if err != nil {
		return fmt.Errorf("%s %s: %w", o.Kind, o.id(), err)
	}
	return nil
}

// find returns nil if there is no such object.
func (in *Input) find(kind, id string) (*object, error) {
	found := slices.DeleteFunc(slices.Clone(in.objects), func(o object) bool { return o.Kind != kind || o.id() != id })
	switch len(found) {
	case 0:
		return nil, nil
	case 1:
		return &found[0], nil
	}
	return nil, fmt.Errorf("%s %s is in the file %d times; keep one", kind, id, len(found))
}

func (in *Input) readIssuerKey() error {
	found, err := in.find("IssuerKey", in.Credential.Spec.IssuerKeyRef.From(in.Credential.Namespace).String())
	if found == nil {
		return err
	}
	var key v1alpha1.IssuerKey
	err = found.decode(&key)
	in.IssuerKey = key.Spec
	in.IssuerKey.MaxDuration = cmp.Or(key.Spec.MaxDuration, v1alpha1.Duration(issuance.DefaultMaxDuration.String()))
	return err
}

// Source returns the value of an entry of claimsFrom.
func (in *Input) Source(source v1alpha1.ClaimSource) ([]byte, error) {
	kind, ref := "Secret", source.SecretKeyRef
	if ref == nil {
		kind, ref = "ConfigMap", source.ConfigMapKeyRef
	}
	id := in.Credential.Namespace + "/" + ref.Name
	found, err := in.find(kind, id)
	if found == nil {
		return nil, cmp.Or(err, fmt.Errorf("the claim %s comes from the %s %s; put that in the same file, which holds %s",
			source.Claim, kind, id, in.contents()))
	}
	entries, err := found.entries()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", kind, id, err)
	}
	value, ok := entries[ref.Key]
	if !ok {
		return nil, fmt.Errorf("the %s %s has no entry %q for the claim %s", kind, id, ref.Key, source.Claim)
	}
	return value, nil
}

// entries merges the text and the base64 entries of a Secret or a ConfigMap.
func (o object) entries() (map[string][]byte, error) {
	textField, binaryField := "stringData", "data"
	if o.Kind == "ConfigMap" {
		textField, binaryField = "data", "binaryData"
	}
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(o.text, &fields); err != nil {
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
