package injectcli

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"regexp"
	"strings"

	jsonpatch "github.com/evanphx/json-patch/v5"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kubeyaml "sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/manifest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/inject"
)

const marker = "---"

// separator matches the marker, with the rest of its line unless the document starts there.
var separator = regexp.MustCompile(`(?m)^---(?:[ \t]*(?:[ \t]#.*)?(?:\n|\z)|[ \t]+)`)

// A document is a piece of a file, which its separator and body give back byte for byte.
type document struct {
	separator, body string
	line            int
}

func split(text string) (documents []document) {
	if values := jsonValues(text); len(values) > 1 {
		text = marker + "\n" + strings.Join(values, "\n"+marker+"\n")
	}
	separators, line := append([]string{""}, separator.FindAllString(text, -1)...), 1
	for i, body := range separator.Split(text, -1) {
		line += strings.Count(separators[i], "\n")
		documents = append(documents, document{separators[i], body, line})
		line += strings.Count(body, "\n")
	}
	return documents
}

// jsonValues splits what jq prints. It returns nil for any other text.
func jsonValues(text string) (values []string) {
	for decoder := json.NewDecoder(strings.NewReader(text)); ; {
		var value json.RawMessage
		if err := decoder.Decode(&value); errors.Is(err, io.EOF) {
			return values
		} else if err != nil {
			return nil
		}
		values = append(values, string(value))
	}
}

// injected returns the new body, in the format of the old.
func (d document) injected(s inject.Settings) (body string, warnings []string, err error) {
	object := []byte(d.body)
	isJSON := json.Valid(object)
	if !isJSON {
		if object, err = kubeyaml.YAMLToJSON(object); err != nil {
			return "", nil, manifest.ExplainYAML(d.body, err)
		}
	}
	result, err := injectObject(s, object, metav1.TypeMeta{})
	if err != nil || len(result.Patch) == 0 {
		return d.body, result.Warnings, err
	}
	if object, err = applyToJSON(object, result.Patch); err != nil {
		return "", nil, err
	}
	if isJSON {
		var indented bytes.Buffer
		err = json.Indent(&indented, object, "", "  ")
		body = withLineEnd(indented.String())
	} else if body, err = applyToYAML(d.body, result.Patch); err != nil || !means(body, object) {
		result.Warnings = append(result.Warnings, "anchors or the like kept this document from being edited in place, so it is written anew, without its comments")
		object, err = kubeyaml.JSONToYAML(object)
		body = string(object)
	}
	if d.separator != "" && !strings.HasSuffix(d.separator, "\n") {
		body = "\n" + body
	}
	return body, result.Warnings, err
}

func applyToJSON(object []byte, patch inject.Patch) ([]byte, error) {
	text, err := json.Marshal(patch)
	if err != nil {
		return nil, err
	}
	decoded, err := jsonpatch.DecodePatch(text)
	if err != nil {
		return nil, err
	}
	return decoded.ApplyWithOptions(object, &jsonpatch.ApplyOptions{EscapeHTML: false})
}

// means reports whether kubectl would read a text as this object.
func means(text string, object []byte) bool {
	read, err := kubeyaml.YAMLToJSON([]byte(text))
	return err == nil && jsonpatch.Equal(read, object)
}
