package jose

import (
	"encoding/base64"
	"errors"
	"sync"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

var base64url = base64.RawURLEncoding.Strict()

var errBase64 = errors.New("it is not base64url without padding or white space")

// Encode writes base64url without padding.
func Encode(data []byte) string {
	var room [88]byte // for a digest or a short signature, which then takes one allocation
	return string(base64url.AppendEncode(room[:0], data))
}

// Decode reads only what [Encode] writes, so each value has one spelling.
func Decode(text string) ([]byte, error) { return appendDecoded(nil, text) }

func appendDecoded(out []byte, text string) ([]byte, error) {
	data, err := base64url.AppendDecode(out, []byte(text))
	if err != nil || base64url.EncodedLen(len(data)-len(out)) != len(text) { // the decoder skips line breaks
		return nil, errBase64
	}
	return data, nil
}

// scratch holds room for bytes that do not outlive a call. What is larger goes to
// the heap.
type scratch [4096]byte

var scratches = sync.Pool{New: func() any { return new(scratch) }}

// DecodeJSON reads a JSON value in base64url.
func DecodeJSON(text string) (any, error) { return decodeWith(jsonvalue.Parse, text) }

func decodeObject(text string) (map[string]any, error) {
	return decodeWith(jsonvalue.ParseObject, text)
}

func decodeWith[T any](parse func([]byte) (T, error), text string) (value T, _ error) {
	room := scratches.Get().(*scratch)
	defer scratches.Put(room)
	data, err := appendDecoded(room[:0], text)
	if err != nil {
		return value, err
	}
	return parse(data)
}
