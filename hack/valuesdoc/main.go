// Command valuesdoc writes a chart's values into a page, between two markers, from
// the chart's schema and defaults.
//
//	valuesdoc CHART PAGE
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"sigs.k8s.io/yaml"
)

const (
	begin = "<!-- begin values: `make generate` writes this table -->\n"
	end   = "<!-- end values -->\n"
)

type schema struct {
	Ref         string            `json:"$ref"`
	Description string            `json:"description"`
	Properties  map[string]schema `json:"properties"`
	Definitions map[string]schema `json:"definitions"`
}

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: valuesdoc CHART PAGE")
	}
	if err := run(os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func run(chart, page string) error {
	var root schema
	var defaults json.RawMessage
	text, err := os.ReadFile(page)
	err = errors.Join(err, read(filepath.Join(chart, "values.schema.json"), &root), read(filepath.Join(chart, "values.yaml"), &defaults))
	if err != nil {
		return err
	}
	before, rest, _ := strings.Cut(string(text), begin)
	_, after, found := strings.Cut(rest, end)
	if !found {
		return fmt.Errorf("%s lacks the lines %q and %q", page, begin, end)
	}
	table := "| Value | Default | Meaning |\n| --- | --- | --- |\n" + root.rows("", root, defaults)
	return os.WriteFile(page, []byte(before+begin+table+end+after), 0o644)
}

func read(file string, into any) error {
	data, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	return yaml.Unmarshal(data, into)
}

// rows has one for each described value at or below s.
func (root schema) rows(name string, s schema, defaults json.RawMessage) (rows string) {
	if s.Ref != "" {
		s = root.Definitions[path.Base(s.Ref)]
	}
	if s.Description != "" {
		return fmt.Sprintf("| `%s` | %s | %s |\n", name[1:], show(defaults), s.Description)
	}
	var members map[string]json.RawMessage
	_ = json.Unmarshal(defaults, &members) // a value may have no default
	for _, key := range slices.Sorted(maps.Keys(s.Properties)) {
		rows += root.rows(name+"."+key, s.Properties[key], members[key])
	}
	return rows
}

func show(value json.RawMessage) string {
	if slices.Contains([]string{"", `""`, "[]", "{}"}, string(value)) {
		return ""
	}
	return "`" + strings.NewReplacer(`"`, "", ":", ": ", ",", ", ").Replace(string(value)) + "`"
}
