// Package jsonvalue reads and writes JSON of unknown shape without changing it.
//
// A value is nil, a bool, a string, a [json.Number], a []any or a
// map[string]any. Numbers keep their text. No error quotes the input, since it
// may hold a claim or a key.
package jsonvalue

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/go-json-experiment/json/jsontext"
)

// MaxDepth is how deep claims may nest.
const MaxDepth = 64

// wireDepth leaves room for the two levels that a digest and a disclosure wrap
// around a claim.
const wireDepth = MaxDepth + 2

// ErrTooDeep reports nesting past [MaxDepth].
var ErrTooDeep = fmt.Errorf("it nests past the limit of %d levels", MaxDepth)

var errDuplicate = errors.New("an object has two members of one name")

type parser struct {
	input   bytes.Buffer
	decoder jsontext.Decoder
}

var parsers = sync.Pool{New: func() any { return new(parser) }}

// The maps being built find duplicates at no cost, so the decoder need not.
var noNameTracking = jsontext.AllowDuplicateNames(true)

// Parse reads one JSON value. It refuses duplicate members, invalid UTF-8,
// lone surrogates and trailing data.
func Parse(data []byte) (any, error) {
	p := parsers.Get().(*parser)
	defer p.release()
	p.input = *bytes.NewBuffer(data)
	p.decoder.Reset(&p.input, noNameTracking)

	value, err := p.value(1)
	if errors.Is(err, ErrTooDeep) || errors.Is(err, errDuplicate) {
		return nil, err
	}
	if err == nil {
		if _, err = p.decoder.ReadToken(); errors.Is(err, io.EOF) {
			return value, nil
		}
	}
	return nil, fmt.Errorf("it is not valid JSON in UTF-8 after byte %d", p.decoder.InputOffset())
}

// release lets go of the input, which may be a key, before it pools the parser.
func (p *parser) release() {
	p.input = bytes.Buffer{}
	p.decoder.Reset(&p.input, noNameTracking)
	parsers.Put(p)
}

// ParseObject is [Parse] for a value that must be an object.
func ParseObject(data []byte) (map[string]any, error) {
	value, err := Parse(data)
	if err != nil {
		return nil, err
	}
	object, ok := value.(map[string]any)
	if !ok {
		return nil, errors.New("it is not a JSON object")
	}
	return object, nil
}

func (p *parser) value(depth int) (any, error) {
	token, err := p.decoder.ReadToken()
	if err != nil {
		return nil, err
	}
	switch kind := token.Kind(); kind {
	case '"':
		return token.String(), nil
	case '0':
		return json.Number(token.String()), nil
	case 't', 'f':
		return kind == 't', nil
	case 'n':
		return nil, nil
	default:
		if depth > wireDepth {
			return nil, ErrTooDeep
		}
		if kind == '{' {
			return p.object(depth)
		}
		return p.array(depth)
	}
}

func (p *parser) object(depth int) (any, error) {
	object := map[string]any{}
	for {
		token, err := p.decoder.ReadToken()
		if err != nil || token.Kind() == '}' {
			return object, err
		}
		name, before := token.String(), len(object)
		if object[name], err = p.value(depth + 1); err != nil {
			return nil, err
		}
		if len(object) == before {
			return nil, errDuplicate
		}
	}
}

func (p *parser) array(depth int) (any, error) {
	array := make([]any, 0, 3) // the length of a disclosure
	for p.decoder.PeekKind() != ']' {
		element, err := p.value(depth + 1)
		if err != nil {
			return nil, err
		}
		array = append(array, element)
	}
	_, err := p.decoder.ReadToken()
	return array, err
}
