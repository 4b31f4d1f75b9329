package jsonvalue_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"reflect"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

var exact = []string{
	`9007199254740993`, `-0`, `1.10`, `1E+400`, `false`, `null`, `""`, `[]`, `{}`,
	`{"":[{}],"a\":1,\"role":"<é😀>\u0000\n"}`,
}

func TestValuesComeBackExactly(t *testing.T) {
	for _, text := range exact {
		value, err := jsonvalue.Parse([]byte(text))
		if err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		if got, err := jsonvalue.Marshal(value); err != nil || string(got) != text {
			t.Errorf("%s came back as %s (%v)", text, got, err)
		}
	}
}

func TestParseRefusesWithoutQuoting(t *testing.T) {
	const invalid, duplicate = "not valid JSON", "two members"
	for text, want := range map[string]string{
		`{"secret":1,"secret":1}`:           duplicate,
		`[{"secret":1,"\u0073ecret":null}]`: duplicate,
		"\"secret\xff\"":                    invalid,
		`"secret\ud800"`:                    invalid,
		`"secret" 1`:                        invalid,
		`["secret",]`:                       invalid,
		`{"secret":}`:                       invalid,
		`["secret"`:                         invalid,
		"\uFEFF\"secret\"":                  invalid,
		`01`:                                invalid,
		``:                                  invalid,
	} {
		_, err := jsonvalue.Parse([]byte(text))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	if _, err := jsonvalue.ParseObject([]byte(`null`)); err == nil {
		t.Error("null passed as an object")
	}
}

func TestAnErrorHasItsLineAndColumn(t *testing.T) {
	for text, want := range map[string]string{
		"{\n  \"é\": 1,\n  \"é2\": x\n}": "line 3, column 9",
		"{\"a\": 1\n \"b\": 2}":          "line 2, column 2",
		"{}\n\n {}":                      "line 3, column 2",
		"[1,\n2":                         "line 2, column 2",
		"{\"a\": 1,\n\"a\": 2}":          "line 2, column 6",
	} {
		if _, err := jsonvalue.Parse([]byte(text)); err == nil || !strings.HasSuffix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestDepthLeavesRoomForADigestAndADisclosure(t *testing.T) {
	nested := func(n int) []byte { return []byte(strings.Repeat("[", n) + strings.Repeat("]", n)) }
	if _, err := jsonvalue.Parse(nested(jsonvalue.MaxDepth + 2)); err != nil {
		t.Error(err)
	}
	if _, err := jsonvalue.Parse(nested(jsonvalue.MaxDepth + 3)); !errors.Is(err, jsonvalue.ErrTooDeep) {
		t.Errorf("got %v", err)
	}
}

func TestMarshalRefusesWhatItCannotWriteExactly(t *testing.T) {
	cycle := map[string]any{}
	cycle["self"] = cycle
	for _, c := range []struct {
		value any
		want  string
	}{
		{json.Number(`1,"role":2`), "number"},
		{"\xff", "UTF-8"},
		{[]string{"\xff"}, "UTF-8"},
		{map[string]string{"\xff": ""}, "UTF-8"},
		{math.NaN(), "no JSON form"},
		{cycle, "limit"},
	} {
		if _, err := jsonvalue.Marshal(c.value); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%T: got %v, want %q", c.value, err, c.want)
		}
	}
}

// FuzzParse checks that what Parse accepts means the same to encoding/json, and
// survives being written and read again.
func FuzzParse(f *testing.F) {
	for _, text := range exact {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		input := bytes.Clone(data)
		value, err := jsonvalue.Parse(input)
		if !bytes.Equal(input, data) {
			t.Fatal("the input changed")
		}
		if err != nil {
			return
		}
		clear(input) // the value must not share it
		var want any
		decoder := json.NewDecoder(bytes.NewReader(data))
		decoder.UseNumber()
		if err := decoder.Decode(&want); err != nil || !json.Valid(data) || !reflect.DeepEqual(value, want) {
			t.Fatalf("got %v; encoding/json gives %v (%v)", value, want, err)
		}
		text, err := jsonvalue.Marshal(value)
		if again, _ := jsonvalue.Parse(text); err != nil || !reflect.DeepEqual(again, value) {
			t.Fatalf("came back as %s (%v)", text, err)
		}
	})
}
