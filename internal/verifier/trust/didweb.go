package trust

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const didWebPrefix = "did:web:"

var didWeb = regexp.MustCompile(`^did:web:([\w.-]+)(?:%3[Aa]([0-9]{1,5}))?((?::(?:[\w.-]|%[0-9A-Fa-f]{2})+)*)$`)

func discoverDID(id string, remote *Remote) (keySource, error) {
	address, err := didAddress(id)
	if err != nil {
		return nil, err
	}
	return &discovered{remote: remote, load: func(ctx context.Context) (sdjwt.KeySet, error) {
		document, err := remote.getJSON(ctx, address)
		if err != nil {
			return nil, err
		}
		return readDIDDocument(document, id)
	}}, nil
}

func didAddress(id string) (string, error) {
	malformed := errors.New("the issuer must be like did:web:example.com or did:web:example.com%3A8443:path")
	match := didWeb.FindStringSubmatch(id)
	if match == nil {
		return "", malformed
	}
	host, port, path := match[1], match[2], strings.ReplaceAll(match[3], ":", "/")
	if port != "" {
		host += ":" + port
	}
	if path == "" {
		path = "/.well-known"
	}
	address := "https://" + host + path + "/did.json"
	if u, err := fetch.ParseURL(address); err != nil || slices.ContainsFunc(strings.Split(u.Path, "/"), isDotSegment) {
		return "", malformed
	}
	return address, nil
}

// readDIDDocument returns the keys that may sign credentials: those that
// assertionMethod holds or names.
func readDIDDocument(document []byte, id string) (sdjwt.KeySet, error) {
	members, err := jsonvalue.ParseObject(document)
	if err != nil {
		return nil, fmt.Errorf("the DID document: %w", err)
	}
	if members["id"] != id {
		return nil, errors.New("the DID document is that of another DID")
	}
	declared := map[string]any{}
	methods, _ := members["verificationMethod"].([]any)
	for _, method := range methods {
		object, _ := method.(map[string]any)
		name, _ := object["id"].(string)
		declared[strings.TrimPrefix(name, id)] = object
	}
	var jwks []any
	assertions, _ := members["assertionMethod"].([]any)
	for _, method := range assertions {
		if name, ok := method.(string); ok {
			method = declared[strings.TrimPrefix(name, id)]
			delete(declared, strings.TrimPrefix(name, id)) // each key once, however often it is named
		}
		object, _ := method.(map[string]any)
		if jwk := jwkOf(object, id); jwk != nil {
			jwks = append(jwks, jwk)
		}
	}
	if len(jwks) == 0 {
		return nil, errors.New("the DID document's assertionMethod has no publicKeyJwk or publicKeyMultibase")
	}
	return keySetFrom(map[string]any{"keys": jwks})
}

// jwkOf returns the key of one of the DID's own methods, with the method's id as its
// kid, or nil.
func jwkOf(method map[string]any, id string) map[string]any {
	name, _ := method["id"].(string)
	jwk, _ := method["publicKeyJwk"].(map[string]any)
	if text, ok := method["publicKeyMultibase"].(string); ok && jwk == nil {
		if key, err := did.MultibaseKey(text); err == nil {
			jwk, _ = jose.PublicJWK(key) // nil for a key of no use
		}
	}
	if jwk == nil || !strings.HasPrefix(strings.TrimPrefix(name, id), "#") {
		return nil
	}
	jwk = maps.Clone(jwk)
	jwk["kid"] = name
	return jwk
}
