package sdjwt

import (
	"crypto/rand"
	mathrand "math/rand/v2"
	"slices"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
)

// A concealer carries out a plan: it swaps hidden claims for digests, and
// collects their disclosures.
type concealer struct {
	*plan
	digest      digester
	disclosures []string
}

func newSalt() string {
	var salt [16]byte
	rand.Read(salt[:])
	return jose.Encode(salt[:])
}

func (c *concealer) conceal(n *claimpath.Node) (any, error) {
	if !n.IsObject() && !n.IsArray() {
		return n.Value, nil
	}
	object, array := Claims{}, []any{}
	var digests []string
	for _, child := range n.Children {
		value, err := c.conceal(child)
		if err != nil {
			return nil, err
		}
		if c.hidden[child] {
			digest, err := c.disclose(child, value)
			if err != nil {
				return nil, err
			}
			if n.IsObject() {
				digests = append(digests, digest)
				continue
			}
			value = Claims{elementMember: digest}
		}
		if n.IsObject() {
			object[child.Name] = value
		} else {
			array = append(array, value)
		}
	}
	for range c.decoys[n] {
		digests = append(digests, c.digest(newSalt()))
	}
	if n.IsArray() {
		return scatter(array, digests), nil
	}
	if len(digests) > 0 {
		slices.Sort(digests) // so that their order says nothing of the claims
		object[digestsMember] = digests
	}
	return object, nil
}

func (c *concealer) disclose(n *claimpath.Node, value any) (digest string, _ error) {
	parts := []any{newSalt(), n.Name, value}
	if n.Index >= 0 {
		parts = slices.Delete(parts, 1, 2)
	}
	text, err := jsonvalue.Marshal(parts)
	if err != nil {
		return "", badOption("Claims", "%w", err)
	}
	encoded := jose.Encode(text)
	c.disclosures = append(c.disclosures, encoded)
	return c.digest(encoded), nil
}

// scatter puts decoys at random places among elements, which keep their order.
func scatter(elements []any, decoys []string) []any {
	if len(decoys) == 0 {
		return elements
	}
	var seed [32]byte
	rand.Read(seed[:])
	random := mathrand.New(mathrand.NewChaCha8(seed))
	out := make([]any, 0, len(elements)+len(decoys))
	for len(decoys) > 0 {
		if random.IntN(len(elements)+len(decoys)) < len(elements) {
			out, elements = append(out, elements[0]), elements[1:]
		} else {
			out, decoys = append(out, Claims{elementMember: decoys[0]}), decoys[1:]
		}
	}
	return append(out, elements...)
}
