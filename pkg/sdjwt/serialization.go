package sdjwt

import (
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

// A Serialization is a way to write a token (RFC 9901, sections 4 and 8).
type Serialization string

// The serializations.
const (
	Compact   Serialization = "Compact"
	Flattened Serialization = "Flattened"
	General   Serialization = "General"
)

func (t *Token) readJSONText(text string) error {
	object, err := jsonvalue.ParseObject([]byte(text))
	if err != nil {
		return unreadable(Malformed, "the JSON serialization", err)
	}
	return t.readJSON(object, object)
}

// readJSON reads a JSON-serialized JWS. In the form that keeps disclosures at
// the top, they are a member of top.
func (t *Token) readJSON(jws, top Claims) error {
	if t.rules.jsonForm == noJSON {
		return Malformed.Errorf("the format %s has no JSON serialization", t.rules.format)
	}
	signature, err := t.firstSignature(jws)
	if err != nil {
		return err
	}
	protected, _ := signature["protected"].(string)
	payload, _ := jws["payload"].(string)
	value, _ := signature["signature"].(string)
	if err := t.readJWT(protected + "." + payload + "." + value); err != nil {
		return err
	}

	header, ok := signature["header"].(Claims)
	if !ok && signature["header"] != nil {
		return Malformed.Errorf("the unprotected header is not an object")
	}
	for name := range header {
		if _, repeated := t.jwt.Header[name]; repeated || name == "crit" {
			return Malformed.Errorf("the unprotected header has crit, or repeats a member of the protected one")
		}
	}
	home, elsewhere := header, top
	if t.rules.jsonForm == atTop {
		home, elsewhere = top, header
	}
	if hasHolderParts(elsewhere) || t.rules.jsonForm == atTop && home["kb_jwt"] != nil {
		return Malformed.Errorf("disclosures or kb_jwt stand where the format %s does not put them", t.rules.format)
	}
	return t.readHolderParts(home)
}

func hasHolderParts(object Claims) bool {
	_, disclosures := object["disclosures"]
	_, binding := object["kb_jwt"]
	return disclosures || binding
}

func (t *Token) firstSignature(jws Claims) (Claims, error) {
	if _, general := jws["signatures"]; !general {
		t.serialization = Flattened
		return jws, nil
	}
	t.serialization = General
	signatures, _ := jws["signatures"].([]any)
	if len(signatures) == 0 || jws["signature"] != nil || jws["protected"] != nil || jws["header"] != nil {
		return nil, Malformed.Errorf("the general serialization needs a signatures array, and no signature beside it")
	}
	for _, other := range signatures[1:] {
		signature, _ := other.(Claims)
		if header, _ := signature["header"].(Claims); hasHolderParts(header) {
			return nil, Malformed.Errorf("only the first signature's header may hold disclosures or kb_jwt")
		}
	}
	first, _ := signatures[0].(Claims)
	return first, nil
}

func (t *Token) readHolderParts(home Claims) error {
	list, ok := home["disclosures"].([]any)
	if !ok && home["disclosures"] != nil {
		return Malformed.Errorf("disclosures is not an array")
	}
	for _, entry := range list {
		text, ok := entry.(string)
		if !ok {
			return Malformed.Errorf("a disclosure is not a string")
		}
		t.disclosures = append(t.disclosures, text)
	}
	if t.bindingJWT, ok = home["kb_jwt"].(string); !ok && home["kb_jwt"] != nil {
		return Malformed.Errorf("kb_jwt is not a string")
	}
	if t.bindingJWT != "" {
		t.beforeBinding = compact(t.jwt.Text, t.disclosures)
	}
	return t.checkParts()
}

// jsonObject returns a token in a JSON serialization.
func (r *rules) jsonObject(s Serialization, jwt string, disclosures []string, bindingJWT string) Claims {
	parts := strings.Split(jwt, ".")
	signature := Claims{"protected": parts[0], "signature": parts[2]}
	jws := signature
	if s == General {
		jws = Claims{"signatures": []any{signature}}
	}
	jws["payload"] = parts[1]

	home := jws
	if r.jsonForm == inHeader {
		home = Claims{}
		signature["header"] = home
	}
	home["disclosures"] = append([]string{}, disclosures...)
	if bindingJWT != "" {
		home["kb_jwt"] = bindingJWT
	}
	return jws
}

func (r *rules) serialize(s Serialization, jwt string, disclosures []string, bindingJWT string) (string, error) {
	if r.plain {
		return jwt, nil
	}
	if s == Compact {
		return compact(jwt, disclosures) + bindingJWT, nil
	}
	text, err := jsonvalue.Marshal(r.jsonObject(s, jwt, disclosures, bindingJWT))
	return string(text), err
}
