package manifest

import (
	"encoding/json"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Line returns the line of a field, such as spec.services[0].url or metadata.labels[a.b/c].
// For a field that was left out it is the line of the nearest one around it.
func (o Object) Line(field string) int {
	node, line := o.node, o.node.Line
	for field != "" {
		var step string
		if rest, bracketed := strings.CutPrefix(field, "["); bracketed {
			step, field, _ = strings.Cut(rest, "]")
		} else {
			end := strings.IndexAny(field+".", ".[")
			step, field = field[:end], field[end:]
		}
		field = strings.TrimPrefix(field, ".")
		next, at := child(node, step)
		if next == nil {
			break
		}
		node, line = next, at
	}
	return line
}

// child returns a member by its name or an element by its index, and the line where that starts.
func child(n *yaml.Node, step string) (_ *yaml.Node, line int) {
	switch n.Kind {
	case yaml.AliasNode:
		return child(n.Alias, step)
	case yaml.SequenceNode:
		if i, err := strconv.Atoi(step); err == nil && i >= 0 && i < len(n.Content) {
			return n.Content[i], n.Content[i].Line
		}
	case yaml.MappingNode:
		var merged *yaml.Node
		for i := 0; i < len(n.Content); i += 2 {
			if key := n.Content[i]; key.Tag == "!!merge" {
				merged = n.Content[i+1]
			} else if key.Value == step {
				return n.Content[i+1], key.Line
			}
		}
		if merged != nil {
			return child(merged, step)
		}
	}
	return nil, 0
}

// A jsonLines gives valid JSON the tree of lines that YAML's parser gives YAML. That parser
// cannot do it, since it refuses some JSON, such as \/.
type jsonLines struct {
	text         string
	decoder      *json.Decoder
	offset, line int
}

func newJSONLines(text string) *jsonLines {
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	return &jsonLines{text: text, decoder: decoder, line: 1}
}

// next returns the tree of the next value, which must be valid.
func (j *jsonLines) next() *yaml.Node {
	token, _ := j.decoder.Token()
	end := int(j.decoder.InputOffset())
	j.line, j.offset = j.line+strings.Count(j.text[j.offset:end], "\n"), end
	node := &yaml.Node{Kind: yaml.ScalarNode, Line: j.line}
	switch token {
	case json.Delim('{'):
		node.Kind = yaml.MappingNode
	case json.Delim('['):
		node.Kind = yaml.SequenceNode
	default:
		node.Value, _ = token.(string)
		return node
	}
	for j.decoder.More() {
		node.Content = append(node.Content, j.next())
	}
	_, _ = j.decoder.Token() // the closing bracket
	return node
}
