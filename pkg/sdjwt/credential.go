package sdjwt

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
)

// A Credential is an issued SD-JWT in its holder's hands. It is safe for
// concurrent use.
type Credential struct {
	token  *Token
	root   *claimpath.Node
	traces map[*claimpath.Node]*trace
	// A holder presents the same claims over and over, so these are worked out once.
	holder        func() (*PublicKey, error)
	lastSelection *atomic.Pointer[selection]
}

// ReceiveOptions say how a holder checks a credential. The fields mean what
// they do in [VerifyOptions].
type ReceiveOptions struct {
	Keys   KeySet
	Now    time.Time
	Leeway time.Duration
	Typ    []string
}

// Receive checks a credential as its holder must (RFC 9901, 7.2).
func Receive(credential string, format Format, o ReceiveOptions) (*Credential, error) {
	t, err := parseIssued(credential, format)
	if err != nil {
		return nil, err
	}
	root := &trace{disclosure: -1}
	v, err := t.verifyIssued(VerifyOptions{Keys: o.Keys, Now: o.Now, Leeway: o.Leeway, Typ: o.Typ}, root)
	if err != nil {
		return nil, err
	}
	return newCredential(t, v.Claims, root), nil
}

// ReceiveUnverified is [Receive] without the checks of signature, type and time,
// for a holder that lacks the issuer's keys. Nothing in the result is proven.
func ReceiveUnverified(credential string, format Format) (*Credential, error) {
	t, err := parseIssued(credential, format)
	if err != nil {
		return nil, err
	}
	return t.unverified()
}

func parseIssued(credential string, format Format) (*Token, error) {
	t, err := Parse(credential, format)
	if err == nil && (t.bindingJWT != "" || t.envelope != nil) {
		return nil, Malformed.Errorf("this is a presentation with a key binding, not a credential as issued")
	}
	return t, err
}

func (t *Token) unverified() (*Credential, error) {
	root := &trace{disclosure: -1}
	claims, err := t.process(root)
	if err != nil {
		return nil, err
	}
	return newCredential(t, claims, root), nil
}

func newCredential(t *Token, claims Claims, root *trace) *Credential {
	c := &Credential{token: t, root: claimpath.NewTree(claims), lastSelection: new(atomic.Pointer[selection])}
	c.holder = sync.OnceValues(func() (*PublicKey, error) { return t.rules.holderOf(claims) })
	c.traces = map[*claimpath.Node]*trace{c.root: root}
	c.root.Walk(func(n *claimpath.Node) {
		switch parent := c.traces[n.Parent]; {
		case n.Index >= 0:
			c.traces[n] = parent.elements[n.Index]
		case parent != nil:
			c.traces[n] = parent.members[n.Name]
		}
	})
	return c
}

// Claims returns all that the credential says. Do not change the result.
func (c *Credential) Claims() Claims { return c.root.Value.(Claims) }

// Holder returns the key that the credential is bound to, or nil if it names
// none that can be used.
func (c *Credential) Holder() *PublicKey {
	if key, err := c.token.rules.holderOf(c.Claims()); err == nil {
		return key
	}
	return nil
}

// An Outline shows what a token holds. Nothing in it is verified.
type Outline struct {
	Serialization Serialization
	Header        Claims
	Payload       Part
	// Binding is the payload of the key binding JWT or the envelope, or nil.
	Binding Claims
}

// A Part is a claim in an [Outline].
type Part struct {
	Name      string // of an object's member
	Value     any    // with all its parts
	Disclosed bool   // by a disclosure of its own
	Withheld  int    // digests in it that have no disclosure: withheld claims, or decoys
	Parts     []Part // members sorted by name, or elements in order
}

// Outline applies the token's disclosures without verifying anything.
func (t *Token) Outline() (*Outline, error) {
	c, err := t.unverified()
	if err != nil {
		return nil, err
	}
	outline := &Outline{Serialization: t.serialization, Header: t.jwt.Header, Payload: c.part(c.root)}
	if t.bindingJWT != "" || t.envelope != nil {
		proof, err := t.proof()
		if err != nil {
			return nil, err
		}
		outline.Binding = proof.Payload
	}
	return outline, nil
}

func (c *Credential) part(n *claimpath.Node) Part {
	part := Part{Name: n.Name, Value: n.Value, Disclosed: c.traces[n].disclosure >= 0, Withheld: c.traces[n].withheld}
	for _, child := range n.Children {
		part.Parts = append(part.Parts, c.part(child))
	}
	return part
}
