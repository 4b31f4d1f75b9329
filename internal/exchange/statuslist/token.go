package statuslist

import (
	"encoding/base64"
	"encoding/json"
	"slices"
	"strconv"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// MediaType is that of a signed list.
const MediaType = "application/" + typ

const typ = "statuslist+jwt"

// ErrSignature refuses a list that other keys might accept.
var ErrSignature = sdjwt.StatusUnknown.Errorf("the status list is not signed by the issuer's keys")

// A Token is a signed list.
type Token struct {
	*List
	URI       string
	IssuedAt  time.Time
	NotBefore time.Time     // zero if it does not say
	ExpiresAt time.Time     // zero if it does not say
	TTL       time.Duration // how long to keep it before fetching again; zero if it does not say
	// Key is the key that signed, in the result of Parse.
	Key sdjwt.PublicKey
}

// Sign returns the token as a JWT.
func (t *Token) Sign(key *sdjwt.PrivateKey) (string, error) {
	header := map[string]any{"typ": typ, "kid": key.ID}
	var chain []string
	for _, der := range key.Certificates {
		chain = append(chain, base64.StdEncoding.EncodeToString(der))
	}
	if chain != nil {
		header["x5c"] = chain
	}
	payload := map[string]any{
		"sub": t.URI, "iat": t.IssuedAt.Unix(),
		"status_list": map[string]any{"bits": t.bits, "lst": t.Encode()},
	}
	if !t.NotBefore.IsZero() {
		payload["nbf"] = t.NotBefore.Unix()
	}
	if !t.ExpiresAt.IsZero() {
		payload["exp"] = t.ExpiresAt.Unix()
	}
	if t.TTL > 0 {
		payload["ttl"] = max(int64(t.TTL/time.Second), 1)
	}
	return jose.SignJWT(string(key.Algorithm), key.Signer, header, payload)
}

// Parse checks the signature of a list and reads it. [Token.Check] checks its
// address and time. Both refuse with StatusUnknown.
func Parse(text string, keys sdjwt.KeySet) (*Token, error) {
	jwt, err := parseJWT(text)
	if err != nil {
		return nil, err
	}
	candidates, _ := keys.Candidates(jwt.KeyID(), sdjwt.Algorithm(jwt.Algorithm()))
	signer := slices.IndexFunc(candidates, func(key sdjwt.PublicKey) bool { return jwt.Verify(key.Key) == nil })
	if signer < 0 {
		return nil, ErrSignature
	}
	return read(jwt, candidates[signer])
}

// ParseUnverified reads a list for display. Nothing in the result is proven.
func ParseUnverified(text string) (*Token, error) {
	jwt, err := parseJWT(text)
	if err != nil {
		return nil, err
	}
	return read(jwt, sdjwt.PublicKey{})
}

func parseJWT(text string) (*jose.JWT, error) {
	jwt, err := jose.ParseJWT(text)
	if err != nil {
		return nil, sdjwt.StatusUnknown.Errorf("the status list is not a JWT: %v", err)
	}
	if !jwt.HasTyp(typ) {
		return nil, sdjwt.StatusUnknown.Errorf("the status list's typ is not %s: %s", typ, jwt.DescribeTyp())
	}
	return jwt, nil
}

func read(jwt *jose.JWT, signer sdjwt.PublicKey) (_ *Token, err error) {
	t := &Token{Key: signer}
	if err := t.readClaims(jwt.Payload); err != nil {
		return nil, err
	}
	members, _ := jwt.Payload["status_list"].(map[string]any)
	width, _ := members["bits"].(json.Number)
	bits, _ := strconv.Atoi(string(width)) // Decode refuses 0
	lst, _ := members["lst"].(string)
	if t.List, err = Decode(bits, lst); err != nil {
		return nil, err
	}
	return t, nil
}

func (t *Token) readClaims(payload map[string]any) error {
	for name, field := range map[string]*time.Time{"iat": &t.IssuedAt, "nbf": &t.NotBefore, "exp": &t.ExpiresAt} {
		if value, present := payload[name]; present || name == "iat" {
			seconds, ok := number(value)
			if !ok {
				return sdjwt.StatusUnknown.Errorf("the status list's %s is not a time in seconds; milliseconds are a common mistake", name)
			}
			*field = time.Unix(seconds, 0)
		}
	}
	if value, present := payload["ttl"]; present {
		seconds, _ := number(value)
		if seconds <= 0 {
			return sdjwt.StatusUnknown.Errorf("the status list's ttl is not a positive number")
		}
		t.TTL = time.Duration(min(seconds, 1<<31)) * time.Second
	}
	t.URI, _ = payload["sub"].(string)
	return nil
}

func number(value any) (int64, bool) {
	text, _ := value.(json.Number)
	f, err := text.Float64()
	return int64(f), err == nil && f >= 0 && f < 1<<40
}

// CheckAddress returns nil if the list says that it is the one at uri.
func (t *Token) CheckAddress(uri string) error {
	if t.URI == "" || t.URI != uri {
		return sdjwt.StatusUnknown.Errorf("the status list's sub is not the address in the credential")
	}
	return nil
}

// Check returns nil if the list is the one that ref names, is in force, and has
// that entry as valid.
func (t *Token) Check(ref sdjwt.StatusReference, now time.Time, leeway time.Duration) error {
	if err := t.CheckAddress(ref.URI); err != nil {
		return err
	}
	if err := t.CheckTime(now, leeway); err != nil {
		return err
	}
	return t.List.Check(ref.Index)
}

// CheckTime returns nil if the list is in force.
func (t *Token) CheckTime(now time.Time, leeway time.Duration) error {
	switch {
	case !t.ExpiresAt.IsZero() && !now.Before(t.ExpiresAt.Add(leeway)):
		return sdjwt.StatusUnknown.Errorf("the status list expired at %s", t.ExpiresAt.UTC().Format(time.RFC3339))
	case now.Add(leeway).Before(t.NotBefore):
		return sdjwt.StatusUnknown.Errorf("the status list is not valid yet")
	case now.Add(leeway).Before(t.IssuedAt):
		return sdjwt.StatusUnknown.Errorf("the status list is dated in the future, at %s; check the issuer's clock", t.IssuedAt.UTC().Format(time.RFC3339))
	}
	return nil
}
