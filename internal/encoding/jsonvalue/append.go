package jsonvalue

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/go-json-experiment/json/jsontext"
)

// Marshal is [Append] to an empty buffer.
func Marshal(value any) ([]byte, error) { return Append(nil, value) }

// Append writes value as compact JSON with sorted members. Go values other than
// those of this package go through [encoding/json].
func Append(out []byte, value any) ([]byte, error) { return appendValue(out, value, 1) }

func appendValue(out []byte, value any, depth int) ([]byte, error) {
	if depth > wireDepth+1 {
		return nil, ErrTooDeep
	}
	switch v := value.(type) {
	case nil:
		return append(out, "null"...), nil
	case bool:
		return strconv.AppendBool(out, v), nil
	case string:
		return appendString(out, v)
	case json.Number:
		if raw := jsontext.Value(v); raw.Kind() != '0' || !raw.IsValid() {
			return nil, errors.New("a number is not written as JSON writes numbers")
		}
		return append(out, v...), nil
	case []any:
		return appendArray(out, v, depth)
	case []string:
		return appendArray(out, v, depth)
	case map[string]any:
		return appendObject(out, v, depth)
	case map[string]string:
		return appendObject(out, v, depth)
	default:
		encoded, err := json.Marshal(v)
		if err != nil {
			return nil, fmt.Errorf("a value of type %T has no JSON form", v)
		}
		return append(out, encoded...), nil
	}
}

func appendString(out []byte, text string) ([]byte, error) {
	out, err := jsontext.AppendQuote(out, text)
	if err != nil {
		return nil, errors.New("a string is not valid UTF-8")
	}
	return out, nil
}

func appendArray[T any](out []byte, array []T, depth int) (_ []byte, err error) {
	out = append(out, '[')
	for i, element := range array {
		if i > 0 {
			out = append(out, ',')
		}
		if out, err = appendValue(out, element, depth+1); err != nil {
			return nil, err
		}
	}
	return append(out, ']'), nil
}

func appendObject[T any](out []byte, object map[string]T, depth int) (_ []byte, err error) {
	names := make([]string, 0, 16)
	for name := range object {
		names = append(names, name)
	}
	slices.Sort(names)

	out = append(out, '{')
	for i, name := range names {
		if i > 0 {
			out = append(out, ',')
		}
		if out, err = appendString(out, name); err != nil {
			return nil, err
		}
		if out, err = appendValue(append(out, ':'), object[name], depth+1); err != nil {
			return nil, err
		}
	}
	return append(out, '}'), nil
}
