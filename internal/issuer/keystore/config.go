package keystore

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"
	strictjson "sigs.k8s.io/json"
	"sigs.k8s.io/yaml"
)

// kinds makes a store from the member of an entry that has this name. An error starts
// with the field at fault.
var kinds = map[string]func(prefix string, settings json.RawMessage) (Store, error){
	"vault":  newVault,
	"awsKMS": newAWSKMS,
}

const defaultPrefix = "sdjwt-"

// Stores are the administrator's key stores. The zero value has none.
type Stores struct{ entries []entry }

type entry struct {
	Store
	name, kind string
	namespaces []string
}

// For returns the store of this name, or nil unless it lists the namespace.
func (s Stores) For(name, namespace string) Store {
	for _, e := range s.entries {
		if e.name == name && slices.Contains(e.namespaces, namespace) {
			return e.Store
		}
	}
	return nil
}

// Load reads the file of --key-stores. It connects to no store.
func Load(path string) (Stores, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return Stores{}, err
	}
	return Parse(text)
}

// Parse reads a list of stores in YAML. An error names the entry and the field.
func Parse(text []byte) (Stores, error) {
	document, err := yaml.YAMLToJSONStrict(text)
	if err != nil {
		return Stores{}, err
	}
	var list []json.RawMessage
	if json.Unmarshal(document, &list) != nil {
		return Stores{}, errors.New("it must be a list of key stores")
	}
	var s Stores
	for i, item := range list {
		e, err := parseEntry(item)
		for _, earlier := range s.entries {
			if err == nil {
				err = e.clash(earlier)
			}
		}
		if err != nil {
			return Stores{}, fmt.Errorf("entry %d (%q): %w", i+1, e.name, err)
		}
		s.entries = append(s.entries, e)
	}
	return s, nil
}

func parseEntry(item json.RawMessage) (e entry, err error) {
	var members map[string]json.RawMessage
	if json.Unmarshal(item, &members) != nil {
		return e, errors.New("it must be a map with name, namespaces and a kind of store")
	}
	prefix := defaultPrefix
	take := func(field string, into any) error {
		value := members[field]
		delete(members, field)
		return decode(field, value, into)
	}
	if err := cmp.Or(take("name", &e.name), take("namespaces", &e.namespaces), take("prefix", &prefix)); err != nil {
		return e, err
	}
	if len(validation.IsDNS1123Label(e.name)) > 0 {
		return e, errors.New("name: give one of lower-case letters, digits and dashes")
	}
	for _, field := range slices.Sorted(maps.Keys(members)) {
		e.kind = field
		if kinds[field] == nil {
			return e, fmt.Errorf("%s: there is no such field", field)
		}
	}
	if len(e.namespaces) == 0 {
		return e, errors.New("namespaces: list those whose IssuerKeys may use this store")
	}
	for i, namespace := range e.namespaces {
		if len(validation.IsDNS1123Label(namespace)) > 0 {
			return e, fmt.Errorf("namespaces[%d]: %q is not the name of a namespace", i, namespace)
		}
	}
	if len(members) != 1 {
		return e, fmt.Errorf("give exactly one of %s", strings.Join(slices.Sorted(maps.Keys(kinds)), " and "))
	}
	e.Store, err = kinds[e.kind](prefix, members[e.kind])
	return e, err
}

// clash refuses two entries that could give two IssuerKeys one remote key. Addresses are
// no help here, since two of them can lead to one server.
func (e entry) clash(other entry) error {
	if e.name == other.name {
		return errors.New("name: an earlier entry has it")
	}
	if e.kind != other.kind {
		return nil
	}
	for _, ours := range e.namespaces {
		for _, theirs := range other.namespaces {
			a, b := e.KeyName(types.NamespacedName{Namespace: ours}), other.KeyName(types.NamespacedName{Namespace: theirs})
			if (ours != theirs || a != b) && (strings.HasPrefix(a, b) || strings.HasPrefix(b, a)) {
				return fmt.Errorf("prefix: the namespace %s could get the same key names as %s does in the store %s; choose another prefix", ours, theirs, other.name)
			}
		}
	}
	return nil
}

// decode reads a field's value, if it has one, and refuses unknown members.
func decode(field string, value json.RawMessage, into any) error {
	if value == nil {
		return nil
	}
	unknown, err := strictjson.UnmarshalStrict(value, into)
	if mistyped, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("%s: it has the wrong type", strings.TrimSuffix(field+"."+mistyped.Field, "."))
	}
	if err = cmp.Or(append(unknown, err)...); err != nil {
		return fmt.Errorf("%s: %w", field, err)
	}
	return nil
}

// checkAddress does not quote the address, which may hold a password.
func checkAddress(field, address string) error {
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "" || u.User != nil || strings.ContainsAny(address, "?#") {
		return fmt.Errorf("%s: give an address such as https://host:port, without a password or a query", field)
	}
	return nil
}
