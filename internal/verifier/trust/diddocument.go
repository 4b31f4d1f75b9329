package trust

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// DIDKeys are the keys that may sign credentials for a DID.
type DIDKeys struct {
	DID  string
	Keys sdjwt.KeySet
	// Until is when the first of them expires or is revoked, or zero.
	Until time.Time
}

// A method is one of a DID document's verification methods.
type method map[string]any

// ReadDIDDocument returns the keys that assertionMethod holds or names, and that are
// in force. It returns the DID with an error too, if the document states one.
func ReadDIDDocument(document []byte, now time.Time) (found DIDKeys, _ error) {
	members, err := jsonvalue.ParseObject(document)
	if err != nil {
		return found, fmt.Errorf("the DID document: %w", err)
	}
	if found.DID, _ = members["id"].(string); !strings.HasPrefix(found.DID, "did:") {
		return found, errors.New("the DID document's id is not a DID")
	}
	problem := errors.New("it lists no method, and keys for other purposes do not count")
	for _, m := range assertionMethods(members, found.DID) {
		key, end, err := m.read(found.DID, now)
		if errors.Is(err, jose.ErrPrivateKey) {
			return found, fmt.Errorf("a key of the DID document: %w", err)
		}
		if err != nil {
			problem = err
			continue
		}
		found.Keys, found.Until = append(found.Keys, key), earlier(found.Until, end)
	}
	if len(found.Keys) == 0 {
		return found, fmt.Errorf("the DID document has no key that may sign credentials: assertionMethod: %w", problem)
	}
	return found, nil
}

// assertionMethods has nil for a name that the document does not declare.
func assertionMethods(members map[string]any, id string) (found []method) {
	declared := map[string]method{}
	methods, _ := members["verificationMethod"].([]any)
	for _, entry := range methods {
		m, _ := entry.(map[string]any)
		declared[strings.TrimPrefix(method(m).text("id"), id)] = m
	}
	named := map[string]bool{} // each key once, however often it is named
	assertions, _ := members["assertionMethod"].([]any)
	for _, entry := range assertions {
		switch entry := entry.(type) {
		case map[string]any:
			found = append(found, entry)
		case string:
			if name := strings.TrimPrefix(entry, id); !named[name] {
				found, named[name] = append(found, declared[name]), true
			}
		}
	}
	return found
}

func (m method) text(name string) string {
	text, _ := m[name].(string)
	return text
}

// read returns the key of one of the DID's own methods, with the method's id as its
// ID, and when it ends.
func (m method) read(id string, now time.Time) (key sdjwt.PublicKey, end time.Time, _ error) {
	controller := did.Base(m.text("controller"))
	if !strings.HasPrefix(strings.TrimPrefix(m.text("id"), id), "#") || strings.HasPrefix(controller, "did:") && controller != id {
		return key, end, errors.New("a method is not in the document, or belongs to another DID")
	}
	for _, name := range []string{"expires", "revoked"} {
		if m[name] == nil {
			continue
		}
		date, err := jose.ParseDate(m.text(name))
		if err != nil || !now.Before(date) {
			return key, end, fmt.Errorf("the date in a method's member %s has passed, or cannot be read", name)
		}
		end = earlier(end, date)
	}
	material, err := m.key()
	return sdjwt.PublicKey{Key: material.Public, ID: m.text("id"), Algorithm: sdjwt.Algorithm(material.Algorithm)}, end, err
}

func (m method) key() (did.Key, error) {
	jwk, hasJWK := m["publicKeyJwk"].(map[string]any)
	multibase, kind := m.text("publicKeyMultibase"), m.text("type")
	switch {
	case strings.Contains(kind, "KeyAgreement"):
		return did.Key{}, jose.ErrNotForSignatures
	case hasJWK:
		return did.KeyOfJWK(jwk)
	case strings.HasPrefix(kind, "Ed25519VerificationKey"):
		if multibase == "" {
			multibase = "z" + m.text("publicKeyBase58")
		}
		if key, err := did.BareEd25519(multibase); err == nil {
			return key, nil
		}
	case multibase == "":
		return did.Key{}, errors.New("a method has neither publicKeyJwk nor publicKeyMultibase")
	}
	return did.MultibaseKey(multibase)
}

// earlier takes the zero time for never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
