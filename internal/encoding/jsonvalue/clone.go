package jsonvalue

import (
	"encoding/json"
	"maps"
)

// Clone returns a value that shares no object or array with the original.
func Clone(value any) any {
	switch v := value.(type) {
	case map[string]any:
		object := maps.Clone(v)
		for name, member := range v {
			switch member.(type) {
			case map[string]any, []any:
				object[name] = Clone(member)
			}
		}
		return object
	case []any:
		array := make([]any, len(v))
		for i, element := range v {
			array[i] = Clone(element)
		}
		return array
	}
	return value
}

// Footprint estimates the bytes of memory that a value takes, and errs on the high side.
func Footprint(value any) int {
	// A map with any member has room for eight, and may be less than half full after that.
	const box, emptyObject, member = 40, 340, 96
	size := box
	switch v := value.(type) {
	case map[string]any:
		size += emptyObject
		for name, value := range v {
			size += member + len(name) + Footprint(value)
		}
	case []any:
		for _, element := range v {
			size += Footprint(element)
		}
	case string:
		size += len(v)
	case json.Number:
		size += len(v)
	}
	return size
}
