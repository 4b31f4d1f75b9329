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
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

// MaxDepth is how deep claims may nest.
const MaxDepth = 64

// MaxGrowth is how many times its text a value can take in memory. The worst are
// nested objects of one member.
const MaxGrowth = 70

// wireDepth leaves room for the two levels that a digest and a disclosure wrap
// around a claim.
const wireDepth = MaxDepth + 2

// ErrTooDeep reports nesting past [MaxDepth].
var ErrTooDeep = fmt.Errorf("it nests past the limit of %d levels", MaxDepth)

var errDuplicate = errors.New("an object has two members of one name")

// maxShared bounds the memory that one string of a result can keep alive.
const maxShared = 2048

type parser struct {
	input   bytes.Buffer
	decoder jsontext.Decoder
	// text is a copy of an input of up to maxShared bytes, or empty.
	text string
	// elements are those of the arrays being read, so that each is allocated once.
	elements []any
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
	if len(data) <= maxShared {
		p.text = string(data)
	}

	value, err := p.value(1)
	offset := len(data) - len(bytes.TrimLeft(data[p.decoder.InputOffset():], " \t\r\n"))
	switch {
	case err == nil && offset == len(data):
		return value, nil
	case errors.Is(err, ErrTooDeep):
		return nil, err
	case errors.Is(err, errDuplicate):
		return nil, fmt.Errorf("%w, the second ending at %s", err, Position(data, int(p.decoder.InputOffset())-1))
	}
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		offset = int(syntax.ByteOffset)
	}
	return nil, fmt.Errorf("it is not valid JSON in UTF-8 at %s", Position(data, offset))
}

// Position says where the byte at offset stands, as an editor counts: "line 2, column 7".
func Position(text []byte, offset int) string {
	before := text[:min(max(offset, 0), len(text))]
	line := before[bytes.LastIndexByte(before, '\n')+1:]
	return fmt.Sprintf("line %d, column %d", 1+bytes.Count(before, []byte("\n")), 1+utf8.RuneCount(line))
}

func (p *parser) release() {
	p.drop(0)
	p.text = ""
	parsers.Put(p)
}

// textOf returns the string that was just read, from after the offset
// start. Where it can, it returns a part of p.text and allocates nothing.
func (p *parser) textOf(token jsontext.Token, start int64) string {
	if p.text != "" {
		read := p.text[start : p.decoder.InputOffset()-1]
		quoted := read[strings.IndexByte(read, '"')+1:]
		if strings.IndexByte(quoted, '\\') < 0 {
			return quoted
		}
	}
	return token.String()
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
	start := p.decoder.InputOffset()
	token, err := p.decoder.ReadToken()
	if err != nil {
		return nil, err
	}
	switch kind := token.Kind(); kind {
	case '"':
		return p.textOf(token, start), nil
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
		start := p.decoder.InputOffset()
		token, err := p.decoder.ReadToken()
		if err != nil || token.Kind() == '}' {
			return object, err
		}
		name, before := p.textOf(token, start), len(object)
		if object[name], err = p.value(depth + 1); err != nil {
			return nil, err
		}
		if len(object) == before {
			return nil, errDuplicate
		}
	}
}

func (p *parser) array(depth int) (any, error) {
	start := len(p.elements)
	for p.decoder.PeekKind() != ']' {
		element, err := p.value(depth + 1)
		if err != nil {
			return nil, err
		}
		p.elements = append(p.elements, element)
	}
	array := make([]any, len(p.elements)-start)
	copy(array, p.elements[start:])
	p.drop(start)
	_, err := p.decoder.ReadToken()
	return array, err
}

func (p *parser) drop(start int) { p.elements = slices.Delete(p.elements, start, len(p.elements)) }
