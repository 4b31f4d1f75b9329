package manifest

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/big"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
	kubeyaml "sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

// A document is a value as JSON, with a tree that tells the lines where it was written.
type document struct {
	text json.RawMessage
	node *yaml.Node
}

// split returns each document of a file in YAML or JSON.
func split(data []byte) ([]document, error) {
	text, err := userfile.Text(data)
	if err != nil {
		return nil, err
	}
	text = userfile.Unfence(text)
	if err := userfile.CheckComment(text); err != nil {
		return nil, err
	}
	// Read as YAML, broken JSON would pass with another meaning: NaN as a string.
	if startsAsJSON.MatchString(text) && !strings.Contains(text, "\n---") {
		return splitJSON(text)
	}
	return splitYAML(text)
}

var (
	startsAsJSON = regexp.MustCompile(`^[\s\[]*\{\s*"`)
	badSpace     = regexp.MustCompile(`(?m)^ *\t|(^ *|[:-])\x{A0}`)
)

func lineAt(text string, offset int) int {
	return 1 + strings.Count(text[:min(offset, len(text))], "\n")
}

// ExplainYAML looks for the causes that cannot be seen in an editor.
func ExplainYAML(text string, err error) error {
	if at := badSpace.FindStringIndex(text); at != nil {
		return fmt.Errorf("%w; line %d has a tab or a no-break space where YAML needs a space", err, lineAt(text, at[0]))
	}
	return err
}

func splitYAML(text string) ([]document, error) {
	var documents []document
	c := converter{budget: 2*nodeWeight*len(text) + aliasWeight}
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var node yaml.Node
		if err := decoder.Decode(&node); errors.Is(err, io.EOF) {
			return documents, nil
		} else if err != nil {
			return nil, ExplainYAML(text, err)
		}
		value, err := c.convert(node.Content[0], 0)
		if err != nil {
			return nil, err
		}
		asJSON, err := json.Marshal(value)
		if err != nil {
			return nil, err
		}
		documents = append(documents, document{asJSON, node.Content[0]})
	}
}

func splitJSON(text string) (documents []document, err error) {
	lines := newJSONLines(text)
	for decoder := json.NewDecoder(strings.NewReader(text)); ; {
		var value json.RawMessage
		if err := decoder.Decode(&value); errors.Is(err, io.EOF) {
			return documents, nil
		} else if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, fmt.Errorf("%s is not valid JSON: %w", jsonvalue.Position([]byte(text), faultOffset(text, int(decoder.InputOffset()), syntax)), err)
		} else if err != nil {
			return nil, fmt.Errorf("the JSON is cut short: %w", err)
		}
		documents = append(documents, document{value, lines.next()})
	}
}

// faultOffset reads the value at start again, since a decoder of several values miscounts.
func faultOffset(text string, start int, syntax *json.SyntaxError) int {
	_ = errors.As(json.Unmarshal([]byte(text[start:]), new(json.RawMessage)), &syntax) // the first error stands otherwise
	return start + int(syntax.Offset) - 1
}

// Bounds on what aliases can make of a small file.
const (
	nodeWeight  = 16 // beside 1 for each byte of its text
	aliasWeight = 4 << 20
	maxDepth    = 200
)

// A converter turns YAML into JSON values as kubectl does, except that no number
// passes through a float and that names stay as they are typed.
type converter struct{ budget int }

func (c *converter) convert(n *yaml.Node, depth int) (any, error) {
	if c.budget -= nodeWeight + len(n.Value); c.budget < 0 || depth > maxDepth {
		return nil, fmt.Errorf("line %d: the manifest is too large or too deep, with its aliases written out", n.Line)
	}
	switch n.Kind {
	case yaml.AliasNode:
		return c.convert(n.Alias, depth+1)
	case yaml.MappingNode:
		return c.mapping(n, depth)
	case yaml.SequenceNode:
		list := make([]any, len(n.Content))
		for i, element := range n.Content {
			var err error
			if list[i], err = c.convert(element, depth+1); err != nil {
				return nil, err
			}
		}
		return list, nil
	}
	return scalar(n)
}

func (c *converter) mapping(n *yaml.Node, depth int) (map[string]any, error) {
	members := map[string]any{}
	var merged []any
	for i := 0; i < len(n.Content); i += 2 {
		key := n.Content[i]
		value, err := c.convert(n.Content[i+1], depth+1)
		list, isList := value.([]any)
		c.budget -= len(key.Value)
		switch _, repeated := members[key.Value]; {
		case err != nil:
			return nil, err
		case key.Kind != yaml.ScalarNode:
			return nil, fmt.Errorf("line %d: a name must be plain text", key.Line)
		case key.Tag == "!!merge" && isList:
			merged = append(merged, list...)
		case key.Tag == "!!merge":
			merged = append(merged, value)
		case repeated:
			return nil, fmt.Errorf("line %d: %q is given twice; keep one", key.Line, key.Value)
		default:
			members[key.Value] = value
		}
	}
	return members, mergeInto(members, merged, n.Line)
}

// mergeInto adds what << brings. What is there first wins.
func mergeInto(members map[string]any, merged []any, line int) error {
	for _, value := range merged {
		defaults, ok := value.(map[string]any)
		if !ok {
			return fmt.Errorf("line %d: << takes a mapping, or a list of them", line)
		}
		for name, member := range defaults {
			if _, taken := members[name]; !taken {
				members[name] = member
			}
		}
	}
	return nil
}

var (
	jsonNumber = regexp.MustCompile(`^-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?$`)
	// word is all that YAML 1.1 may read as something other than a string.
	word = regexp.MustCompile(`^([-+]?\.?[0-9A-Za-z_][-+.0-9A-Za-z_]*|~|)$`)
)

func scalar(n *yaml.Node) (any, error) {
	tagged := n.Style&yaml.TaggedStyle != 0
	switch {
	case tagged && n.Tag != "!!str":
		return nil, fmt.Errorf("line %d: the tag %s is not supported; write the value as it is", n.Line, n.Tag)
	case n.Style != 0 || !word.MatchString(n.Value):
		return n.Value, nil
	case jsonNumber.MatchString(n.Value):
		return json.Number(n.Value), nil
	}
	text, err := kubeyaml.YAMLToJSON([]byte(n.Value))
	if err != nil {
		return nil, fmt.Errorf("line %d: JSON has no such value; put it in quotes", n.Line)
	}
	if whole, ok := new(big.Int).SetString(n.Value, 0); ok && text[0] != '"' {
		return json.Number(whole.String()), nil
	}
	return json.RawMessage(text), nil
}
