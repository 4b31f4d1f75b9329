package policy

import (
	"fmt"
	"maps"
	"net/textproto"
	"regexp"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const maxHeaderBytes = 64 << 10

// A Header is a mapped claim. Its value is printable ASCII.
type Header struct{ Name, Value string }

// ByName returns the values of headers, and never nil.
func ByName(headers []Header) map[string]string {
	values := make(map[string]string, len(headers))
	for _, header := range headers {
		values[header.Name] = header.Value
	}
	return values
}

type headerMapping struct {
	name string
	path *claimpath.Path
}

var headerName = regexp.MustCompile(`^[A-Za-z0-9]+(-[A-Za-z0-9]+)*$`)

// reservedHeaders steer HTTP itself, or a proxy.
var reservedHeaders = regexp.MustCompile(`^(Authorization|Cache-Control|Connection|Cookie|Date|Expect|Host|Keep-Alive|Location|` +
	`Set-Cookie|Te|Trailer|Transfer-Encoding|Upgrade|Www-Authenticate|(Content|Proxy|X-Accel|X-Envoy)-.*)$`)

func (c *compiled) readHeaders(spec *bundle.Policy) error {
	for _, typed := range slices.Sorted(maps.Keys(spec.Headers)) {
		name := textproto.CanonicalMIMEHeaderKey(typed)
		path, err := claimpath.Parse(spec.Headers[typed], &c.patterns)
		switch {
		case !headerName.MatchString(name):
			return fmt.Errorf("spec.headers: %q must be letters, digits and hyphens, like X-Team", typed)
		case reservedHeaders.MatchString(name):
			return fmt.Errorf("spec.headers: %s means something to HTTP or a proxy; choose a name like X-Team", typed)
		case slices.ContainsFunc(c.headers, func(h headerMapping) bool { return h.name == name }):
			return fmt.Errorf("spec.headers: %s is given twice; header names have no case", typed)
		case err != nil:
			return fmt.Errorf("spec.headers.%s: %w", typed, err)
		}
		c.headers = append(c.headers, headerMapping{name, path})
	}
	return nil
}

// blankHeaders leaves out only the names that no policy can map.
func blankHeaders(spec *bundle.Policy) (headers []Header) {
	for typed := range spec.Headers {
		if name := textproto.CanonicalMIMEHeaderKey(typed); headerName.MatchString(name) && !reservedHeaders.MatchString(name) {
			headers = append(headers, Header{Name: name})
		}
	}
	return headers
}

// mapHeaders returns every header of the policy, so that each replaces a client's.
func (c *compiled) mapHeaders(claims *claimpath.Reader) ([]Header, error) {
	headers, size := make([]Header, len(c.headers)), 0
	for i, mapping := range c.headers {
		values, err := valuesAt(mapping.path, claims)
		if err != nil {
			return nil, err
		}
		var texts []string
		for _, value := range flatten(values) {
			text := headerText(value)
			if size += len(text) + 1; size > maxHeaderBytes {
				return nil, sdjwt.LimitExceeded.Errorf("the mapped headers are past the limit of %d KiB", maxHeaderBytes>>10)
			}
			texts = append(texts, text)
		}
		headers[i] = Header{mapping.name, strings.Join(texts, ",")}
	}
	return headers, nil
}

// textOf writes a string as itself and any other value as JSON.
func textOf(value any) string {
	if text, ok := value.(string); ok {
		return text
	}
	encoded, _ := jsonvalue.Marshal(value) // it was read from JSON
	return string(encoded)
}

// headerText percent-encodes what could end a header, split a list or be trimmed.
func headerText(value any) string {
	text := textOf(value)
	var out strings.Builder
	for i, b := range []byte(text) {
		if b < ' ' || b > '~' || b == '%' || b == ',' || b == ' ' && (i == 0 || i == len(text)-1) {
			fmt.Fprintf(&out, "%%%02X", b)
		} else {
			out.WriteByte(b)
		}
	}
	return out.String()
}

// valuesAt returns what path selects, less any null.
func valuesAt(path *claimpath.Path, claims *claimpath.Reader) ([]any, error) {
	values, err := claims.Values(path)
	if err != nil {
		return nil, sdjwt.LimitExceeded.Errorf("%v", err)
	}
	return slices.DeleteFunc(values, func(value any) bool { return value == nil }), nil
}

// flatten puts the elements of each array in its place.
func flatten(values []any) []any {
	var flat []any
	for _, value := range values {
		if list, ok := value.([]any); ok {
			flat = append(flat, list...)
		} else {
			flat = append(flat, value)
		}
	}
	return flat
}
