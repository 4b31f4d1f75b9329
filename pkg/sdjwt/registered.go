package sdjwt

import (
	"encoding/json"
	"slices"
	"strconv"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
)

// The base contexts of the W3C data models 1.1 and 2.0.
const (
	contextV1 = "https://www.w3.org/2018/credentials/v1"
	contextV2 = "https://www.w3.org/ns/credentials/v2"
)

const (
	subjectMember = "credentialSubject"
	baseType      = "VerifiableCredential"
)

// stringsOf reads a claim that is a string or an array of them.
func stringsOf(value any) []string {
	var found []string
	for _, element := range listOf(value) {
		if text, ok := element.(string); ok {
			found = append(found, text)
		}
	}
	return found
}

func listOf(value any) []any {
	if list, ok := value.([]any); ok {
		return list
	}
	return []any{value}
}

// idOf reads a W3C member that is a URL or an object with an id.
func idOf(value any) string {
	if object, ok := value.(Claims); ok {
		value = object["id"]
	}
	id, _ := value.(string)
	return id
}

func (r *rules) issuerOf(claims Claims) string {
	if _, ok := claims["iss"]; !ok && r.dataModel {
		return idOf(r.bodyOf(claims)["issuer"])
	}
	issuer, _ := claims["iss"].(string)
	return issuer
}

func (r *rules) typesOf(claims Claims) ([]string, error) {
	if r.dataModel {
		return stringsOf(r.bodyOf(claims)["type"]), nil
	}
	if r.typeClaim == "" {
		return nil, nil
	}
	if name, _ := claims[r.typeClaim].(string); name != "" {
		return []string{name}, nil
	}
	return nil, Malformed.Errorf("the format %s needs the claim %s", r.format, r.typeClaim)
}

// modelOf returns the base context of a W3C credential, or "".
func modelOf(body Claims) string {
	if contexts := listOf(body["@context"]); len(contexts) > 0 && (contexts[0] == contextV1 || contexts[0] == contextV2) {
		return contexts[0].(string)
	}
	return ""
}

func (t *Token) checkDataModel(claims Claims) error {
	r := t.rules
	if !r.dataModel {
		return nil
	}
	body := r.bodyOf(claims)
	issuer := idOf(body["issuer"])
	switch iss, hasIss := claims["iss"]; {
	case modelOf(body) == "" || !slices.Contains(stringsOf(body["type"]), baseType) || issuer == "":
		return Malformed.Errorf("a W3C credential needs a base @context, the type %s and an issuer", baseType)
	case body["vc"] != nil || body["vp"] != nil:
		return Malformed.Errorf("a W3C credential has no member vc or vp")
	case (hasIss || r.didBased) && iss != issuer:
		return Malformed.Errorf("iss differs from the credential's issuer")
	case !r.didBased:
		return nil
	case !strings.HasPrefix(issuer, "did:") || !strings.HasPrefix(t.KeyID(), issuer+"#"):
		return Malformed.Errorf("the format %s needs a DID as its issuer, and a kid of the form <did>#<id>", r.format)
	}
	another := func(subject any) bool {
		members, _ := subject.(Claims)
		return differ(claims["sub"], members["id"])
	}
	if slices.ContainsFunc(listOf(body[subjectMember]), another) || differ(claims["jti"], body["id"]) {
		return Malformed.Errorf("sub or jti differs from its twin in vc")
	}
	return nil
}

// differ reports whether two ids are both there, and are not one string.
func differ(a, b any) bool {
	text, ok := a.(string)
	return a != nil && b != nil && (!ok || b != text)
}

// statusOf returns nil for a credential that has no status, and refuses one
// whose status it cannot look up.
func (r *rules) statusOf(claims Claims) (*StatusReference, error) {
	value, present := claims["status"]
	if !present && (!r.dataModel || r.bodyOf(claims)["credentialStatus"] == nil) {
		return nil, nil
	}
	status, _ := value.(Claims)
	entry, _ := status["status_list"].(Claims)
	uri, _ := entry["uri"].(string)
	number, _ := entry["idx"].(json.Number)
	index, err := strconv.Atoi(string(number))
	if err != nil || index < 0 || uri == "" {
		return nil, StatusUnknown.Errorf("the credential's status is not an entry in a Token Status List")
	}
	return &StatusReference{URI: uri, Index: index}, nil
}

// holderOf returns the key that a credential is bound to, or nil.
func (r *rules) holderOf(claims Claims) (*PublicKey, error) {
	if r.didBased {
		return keyInDID(claims["sub"])
	}
	return confirmationKey(claims)
}

func confirmationKey(claims Claims) (*PublicKey, error) {
	confirmation, _ := claims["cnf"].(Claims)
	if members, ok := confirmation["jwk"].(Claims); ok {
		key, err := publicKeyFrom(members)
		return &key, err
	}
	return keyInDID(confirmation["kid"])
}

func keyInDID(value any) (*PublicKey, error) {
	id, _ := value.(string)
	if !did.HoldsKey(id) {
		return nil, nil
	}
	key, err := did.Resolve(id)
	return &PublicKey{Key: key.Public, Algorithm: Algorithm(key.Algorithm)}, err
}
