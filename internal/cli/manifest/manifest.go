// Package manifest reads files of Kubernetes objects. [Objects] returns them all, and
// [Read] finds an SDCredential and what it refers to.
package manifest

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
)

// An Input is an SDCredential with the objects beside it.
type Input struct {
	Credential *v1alpha1.SDCredential
	// IssuerKey is the spec of the key that it names, or zero if that is not in the file.
	IssuerKey v1alpha1.IssuerKeySpec

	objects []Object
}

// Read picks the SDCredential of this name, or the only one if name is empty.
// Objects that name no namespace are in this one.
func Read(data []byte, name, namespace string) (*Input, error) {
	objects, err := Objects(data, namespace)
	if err != nil {
		return nil, err
	}
	in := &Input{Credential: new(v1alpha1.SDCredential), objects: objects}
	chosen, err := in.pick(name)
	if err != nil {
		return nil, err
	}
	if err := chosen.Decode(in.Credential); err != nil {
		return nil, err
	}
	in.Credential.Namespace = chosen.Namespace
	if err := in.readIssuerKey(); err != nil {
		return nil, err
	}
	return in, nil
}

func (in *Input) pick(name string) (Object, error) {
	var all []string
	var found []Object
	for _, o := range in.objects {
		if o.Kind == "SDCredential" {
			all = append(all, o.ID())
			if name == "" || name == o.Name || name == o.ID() {
				found = append(found, o)
			}
		}
	}
	switch {
	case len(all) == 0:
		return Object{}, fmt.Errorf("no object has kind: SDCredential; the file holds %s", in.contents())
	case len(found) != 1:
		return Object{}, fmt.Errorf("its SDCredentials are %s; pick exactly one with --name", strings.Join(all, ", "))
	}
	return found[0], nil
}

// contents names the first few objects, in quotes so that a stray space shows.
func (in *Input) contents() string {
	var names []string
	for _, o := range in.objects[:min(len(in.objects), 10)] {
		names = append(names, fmt.Sprintf("%q %q", o.Kind, o.ID()))
	}
	return cmp.Or(strings.Join(names, ", "), "no object")
}

// find returns nil if there is no such object.
func (in *Input) find(kind, id string) (*Object, error) {
	found := slices.DeleteFunc(slices.Clone(in.objects), func(o Object) bool { return o.Kind != kind || o.ID() != id })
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
	err = found.Decode(&key)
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
	entries, err := found.Entries()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", kind, id, err)
	}
	value, ok := entries[ref.Key]
	if !ok {
		return nil, fmt.Errorf("the %s %s has no entry %q for the claim %s", kind, id, ref.Key, source.Claim)
	}
	return value, nil
}
