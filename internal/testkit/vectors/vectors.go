// Package vectors gives tests the public vectors in the folder that SDJWT_VECTORS
// names. They belong to their sources, so the repository holds none.
package vectors

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A Vector is a token with its right result.
type Vector struct {
	Name         string          `json:"-"` // such as specs/rfc9901-5.2-kb
	Format       sdjwt.Format    `json:"format"`
	IssuerJWKS   json.RawMessage `json:"issuer_jwks"`
	Now          int64           `json:"now"`
	Issuance     Token           `json:"issuance"`
	Presentation Token           `json:"presentation"`
	KeyBinding   *struct {
		Audience string `json:"aud"`
		Nonce    string `json:"nonce"`
	} `json:"key_binding"`
	Expected    json.RawMessage `json:"expected"`
	Claims      json.RawMessage `json:"claims"`
	Disclosable [][]any         `json:"disclosable"` // names and indices
}

// A Token is compact, or the text of a JSON serialization.
type Token string

// UnmarshalJSON takes a string or an object.
func (t *Token) UnmarshalJSON(data []byte) error {
	if data[0] == '{' {
		*t = Token(data)
		return nil
	}
	return json.Unmarshal(data, (*string)(t))
}

// Token returns the token that Expected describes.
func (v Vector) Token() string {
	if v.Presentation != "" {
		return string(v.Presentation)
	}
	return string(v.Issuance)
}

// Dir returns the folder, or skips the test if none is named.
func Dir(t testing.TB) string {
	t.Helper()
	dir := os.Getenv("SDJWT_VECTORS")
	if dir == "" {
		t.Skip("skipped: SDJWT_VECTORS names no folder of public vectors")
	}
	return dir
}

// Load returns the vectors whose names match a glob such as "*/*". It fails the
// test if there is none.
func Load(t testing.TB, glob string) []Vector {
	t.Helper()
	dir := Dir(t)
	files, err := filepath.Glob(filepath.Join(dir, glob+".json"))
	if err != nil || len(files) == 0 {
		t.Fatalf("no vector matches %s in %s (%v)", glob, dir, err)
	}
	vectors := make([]Vector, len(files))
	for i, file := range files {
		data, err := os.ReadFile(file)
		if err == nil {
			err = json.Unmarshal(data, &vectors[i])
		}
		if err != nil {
			t.Fatalf("%s: %v", file, err)
		}
		vectors[i].Name = filepath.Base(filepath.Dir(file)) + "/" + strings.TrimSuffix(filepath.Base(file), ".json")
	}
	return vectors
}
