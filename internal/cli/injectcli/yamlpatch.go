package injectcli

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
	kubeyaml "sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/internal/inject"
)

// indentedList matches a list whose dashes stand deeper than its name.
var indentedList = regexp.MustCompile(`(?m)^( *)containers: *\n( *)- `)

// applyToYAML keeps comments, order and quotes. It knows nothing of anchors, so check its result.
func applyToYAML(text string, patch inject.Patch) (string, error) {
	var root yaml.Node
	if err := yaml.Unmarshal([]byte(text), &root); err != nil {
		return "", err
	}
	for _, operation := range patch {
		var value []*yaml.Node
		if operation.Operation == "add" {
			var err error
			if value, err = nodeOf(operation.Value); err != nil {
				return "", err
			}
		}
		if !edit(root.Content[0], steps(operation.Path), value) {
			return "", fmt.Errorf("%s is not written out", operation.Path)
		}
	}
	var output strings.Builder
	encoder := yaml.NewEncoder(&output)
	encoder.SetIndent(2)
	if match := indentedList.FindStringSubmatch(text); match == nil || match[1] == match[2] {
		encoder.CompactSeqIndent()
	}
	if err := encoder.Encode(&root); err != nil {
		return "", err
	}
	err := encoder.Close()
	return output.String(), err
}

// nodeOf returns one node, with the quotes that kubectl needs.
func nodeOf(value any) ([]*yaml.Node, error) {
	text, err := kubeyaml.Marshal(value)
	if err != nil {
		return nil, err
	}
	var document yaml.Node
	err = yaml.Unmarshal(text, &document)
	return document.Content, err
}

// edit adds a value at a path or, if there is none, removes what is there.
func edit(node *yaml.Node, path []string, value []*yaml.Node) bool {
	start, end := find(node, path[0])
	switch {
	case len(path) > 1:
		return start < end && edit(node.Content[end-1], path[1:], value)
	case value == nil && start < end:
		node.Content = slices.Delete(node.Content, start, end)
	case value != nil && node.Kind == yaml.SequenceNode:
		node.Content = slices.Insert(node.Content, start, value...)
	case value != nil && node.Kind == yaml.MappingNode:
		node.Content = slices.Replace(node.Content, start, end, &yaml.Node{Kind: yaml.ScalarNode, Value: path[0]}, value[0])
	default:
		return false
	}
	return true
}

// find returns the range of a node's content that an item or a member takes, or else the empty range at its end.
func find(node *yaml.Node, step string) (start, end int) {
	if i, err := strconv.Atoi(step); err == nil && node.Kind == yaml.SequenceNode && i < len(node.Content) {
		return i, i + 1
	}
	for i := 0; node.Kind == yaml.MappingNode && i < len(node.Content); i += 2 {
		if node.Content[i].Value == step {
			return i, i + 2
		}
	}
	return len(node.Content), len(node.Content)
}
