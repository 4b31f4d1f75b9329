package sdjwt

import (
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
)

// PresentOptions say what to show, and to whom.
type PresentOptions struct {
	// Disclose are the paths of the claims to show. Selecting a claim discloses
	// its parents and everything below it. A name that matches nothing is an error.
	Disclose []string

	// Key is the holder's key. With it the presentation is bound to Audience,
	// Nonce and Now; without it those must be empty.
	Key      *PrivateKey
	Audience string
	Nonce    string // random if empty
	Now      time.Time

	// Envelope binds by wrapping the token in a JWT, as drafts 02 and 06 allow.
	// The format ebsi, and draft 06 in JSON, always do.
	Envelope bool
}

// Present returns a presentation in the credential's own serialization.
func (c *Credential) Present(o PresentOptions) (string, error) {
	presentation, err := c.present(o)
	if len(presentation) > MaxTokenSize {
		return "", badOption("Disclose", "the presentation would be %w of 1 MiB; disclose less", errLimit)
	}
	return presentation, err
}

func (c *Credential) present(o PresentOptions) (string, error) {
	selected, err := c.selectionOf(o.Disclose)
	if err != nil {
		return "", err
	}
	t, r, disclosures := c.token, c.token.rules, selected.disclosures
	if o.Key == nil {
		if o.Audience != "" || o.Nonce != "" || o.Envelope {
			return "", badOption("Key", "an audience, a nonce or an envelope needs the holder's key")
		}
		return r.serialize(t.serialization, t.jwt.Text, disclosures, "")
	}
	if err := c.checkBinding(o); err != nil {
		return "", err
	}
	if o.Nonce == "" {
		o.Nonce = newSalt()
	}
	proof := Claims{"aud": o.Audience, "nonce": o.Nonce, "iat": seconds(o.Now)}
	if o.Envelope || r.noBindingJWT || r.jsonForm == atTop && t.serialization != Compact {
		return c.envelop(o.Key, proof, disclosures)
	}
	if r.bindingHash != "" {
		proof[r.bindingHash] = selected.digest
	}
	bindingJWT, err := o.Key.sign(Claims{"typ": keyBindingTyp}, proof)
	if err != nil {
		return "", err
	}
	return r.serialize(t.serialization, t.jwt.Text, disclosures, bindingJWT)
}

func (c *Credential) checkBinding(o PresentOptions) error {
	switch holder, err := c.holder(); {
	case o.Audience == "":
		return badOption("Audience", "key binding needs the verifier's audience")
	case o.Now.IsZero():
		return badOption("Now", "key binding needs the time")
	case o.Envelope && len(c.token.rules.envelopes) == 0:
		return badOption("Envelope", "the format %s has no envelope", c.token.rules.format)
	case err != nil || holder == nil:
		return badOption("Key", "the credential is bound to no holder key; present it without one")
	case o.Key.Signer == nil || !jose.SameKey(holder.Key, o.Key.Signer.Public()):
		return badOption("Key", "this is not the key that the credential is bound to")
	}
	return nil
}

// A selection is what a list of paths discloses.
type selection struct {
	paths, disclosures []string
	digest             string // of the token with these disclosures, for a key binding
}

func (c *Credential) selectionOf(paths []string) (*selection, error) {
	if last := c.lastSelection.Load(); last != nil && slices.Equal(last.paths, paths) {
		return last, nil
	}
	disclosures, err := c.selectDisclosures(paths)
	if err != nil {
		return nil, err
	}
	digest, err := c.token.digester()
	if err != nil {
		return nil, err
	}
	s := &selection{slices.Clone(paths), disclosures, digest(compact(c.token.jwt.Text, disclosures))}
	c.lastSelection.Store(s)
	return s, nil
}

func (c *Credential) selectDisclosures(paths []string) ([]string, error) {
	t := c.token
	bases, budget := t.rules.bases(c.root), new(claimpath.Budget)
	wanted := make([]bool, len(t.disclosures))
	want := func(n *claimpath.Node) {
		if i := c.traces[n].disclosure; i >= 0 {
			wanted[i] = true
		}
	}
	covered := nodeSet{}
	for _, path := range paths {
		s, _, err := find("Disclose", path, bases, budget)
		if err != nil {
			return nil, err
		}
		for _, n := range s.Nodes {
			if !covered[n] {
				n.Walk(func(below *claimpath.Node) { covered[below] = true; want(below) })
				for above := n.Parent; above != nil; above = above.Parent {
					want(above)
				}
			}
		}
	}
	var disclosures []string
	for i, disclosure := range t.disclosures {
		if wanted[i] {
			disclosures = append(disclosures, disclosure)
		}
	}
	return disclosures, nil
}

// envelop signs a JWT that carries the token.
func (c *Credential) envelop(key *PrivateKey, proof Claims, disclosures []string) (string, error) {
	t, r := c.token, c.token.rules
	header := Claims{"typ": "JWT"}
	var content any = compact(t.jwt.Text, disclosures)
	if t.serialization != Compact {
		content = r.jsonObject(t.serialization, t.jwt.Text, disclosures, "")
	}
	switch jws, isJSON := content.(Claims); {
	case r.didBased:
		subject, _ := c.Claims()["sub"].(string)
		header["kid"], proof["iss"] = did.KeyID(subject), did.Base(subject)
		proof[vpEnvelope] = Claims{
			"@context": []any{modelOf(r.bodyOf(c.Claims()))}, "type": []any{"VerifiablePresentation"},
			"holder": did.Base(subject), "verifiableCredential": []any{content},
		}
	case isJSON:
		proof[jsonEnvelope], proof["disclosures"] = jws, jws["disclosures"]
		delete(jws, "disclosures")
	default:
		proof[compactEnvelope] = content
	}
	return key.sign(header, proof)
}
