package check

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/manifest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/schema"
)

type name = types.NamespacedName

// An origin is an object as it stands in its file.
type origin struct {
	manifest.Object
	file string
}

func (o origin) name() name { return name{Namespace: o.Namespace, Name: o.Name} }

// at returns a finding about one of the object's fields.
func (o origin) at(field, format string, args ...any) Finding {
	return Finding{o.file, o.Line(field), fmt.Sprintf(format, args...)}
}

// fault is [origin.at] for an error of the controller's or the verifier's, which starts with its field.
func (o origin) fault(err error) Finding {
	field, _, _ := strings.Cut(err.Error(), ":")
	return o.at(field, "%s %s: %v", o.Kind, o.ID(), err)
}

func (o origin) refuse(field, format string, args ...any) error {
	return errors.New(o.at(field, "%s %s: %s", o.Kind, o.ID(), fmt.Sprintf(format, args...)).String())
}

// A stored is an object as the API server would keep it.
type stored[T any] struct {
	origin
	object *T
}

// A source is a Secret or a ConfigMap that claims may come from.
type source struct {
	origin
	labels map[string]string
}

type identity struct {
	kind string
	name
}

// Manifests are the objects of some files. The zero value holds none.
type Manifests struct {
	keys        []stored[v1alpha1.IssuerKey]
	credentials []stored[v1alpha1.SDCredential]
	policies    []stored[v1alpha1.PresentationPolicy]
	pods        []podLabel
	sources     map[identity][]source
	namespaces  map[string]map[string]string // their labels
	seen        map[identity]origin
}

// Empty reports whether there is nothing to check.
func (m *Manifests) Empty() bool { return len(m.seen)+len(m.pods) == 0 }

// Add reads a file, and returns what an API server would refuse. Objects that name no namespace are in this one.
func (m *Manifests) Add(ctx context.Context, file string, data []byte, namespace string) (faults []error) {
	if m.seen == nil {
		m.seen, m.sources, m.namespaces = map[identity]origin{}, map[identity][]source{}, map[string]map[string]string{}
	}
	objects, err := manifest.Objects(data, namespace)
	if err != nil {
		if bytes.Contains(data, []byte("{{")) {
			err = fmt.Errorf("%w; if this is a template, give the output of helm template", err)
		}
		return []error{fmt.Errorf("%s: %w", file, err)}
	}
	for _, object := range objects {
		if o := (origin{object, file}); isOurs(o) {
			faults = append(faults, m.addOurs(ctx, o))
		} else {
			faults = append(faults, m.addOther(o))
		}
	}
	return slices.DeleteFunc(faults, func(err error) bool { return err == nil })
}

// isOurs takes in what was meant to be ours, so that a typo in its head drops no object unseen.
func isOurs(o origin) bool {
	group, _, _ := strings.Cut(o.APIVersion, "/")
	return strings.HasPrefix(strings.ToLower(group), "sdjwt") && o.Kind != "StatusList" || schema.Has(o.Kind)
}

func (m *Manifests) addOurs(ctx context.Context, o origin) (err error) {
	id := identity{o.Kind, o.name()}
	switch earlier, repeated := m.seen[id]; {
	case !schema.Has(o.Kind):
		return o.refuse("kind", "the kind must be IssuerKey, SDCredential or PresentationPolicy")
	case o.APIVersion != v1alpha1.GroupVersion.String():
		return o.refuse("apiVersion", "it needs apiVersion: %s", v1alpha1.GroupVersion)
	case repeated && bytes.Equal(earlier.JSON, o.JSON):
		return nil
	case repeated:
		return o.refuse("", "it differs from the one at %s:%d; keep one, or give the output of kustomize build", earlier.file, earlier.Line(""))
	}
	m.seen[id] = o
	switch o.Kind {
	case "IssuerKey":
		m.keys, err = appendStored(ctx, m.keys, o)
	case "SDCredential":
		m.credentials, err = appendStored(ctx, m.credentials, o)
	default:
		m.policies, err = appendStored(ctx, m.policies, o)
	}
	return err
}

func appendStored[T any](ctx context.Context, list []stored[T], o origin) ([]stored[T], error) {
	object := new(T)
	err := schema.Decode(ctx, o.Kind, o.Namespace, o.JSON, object)
	if fault, ok := errors.AsType[*schema.Fault](err); ok {
		return list, o.refuse(fault.Field, "%v", fault)
	} else if err != nil {
		return list, o.refuse("", "%v", err)
	}
	return append(list, stored[T]{o, object}), nil
}

func (m *Manifests) addOther(o origin) error {
	if o.APIVersion != "v1" || o.Kind != "Namespace" && o.Kind != "Secret" && o.Kind != "ConfigMap" {
		m.pods = append(m.pods, podLabelsOf(o)...)
		return nil
	}
	var head struct {
		Metadata metav1.ObjectMeta `json:"metadata"`
		SOPS     json.RawMessage   `json:"sops"`
	}
	switch err := json.Unmarshal(o.JSON, &head); {
	case head.SOPS != nil: // its values are encrypted
	case err != nil:
		return o.refuse("metadata", "%v", err)
	case o.Kind == "Namespace":
		m.namespaces[o.Name] = head.Metadata.Labels
	default:
		id := identity{o.Kind, o.name()}
		m.sources[id] = append(m.sources[id], source{o, head.Metadata.Labels})
	}
	return nil
}
