package sdjwt

import (
	"math"
	"strings"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
)

// A ParseCache spares a verifier the parsing of a credential that it meets again with
// the same disclosures. It remembers what those exact bytes say, and no verdict: the
// signer, the times, the status and the key binding are checked each time, and each
// [Verified] has claims of its own. It is safe for concurrent use.
//
// Only a token in the compact serialization whose issuer's signature has matched is
// remembered. Use a [SignatureCache] too, to spare that check.
type ParseCache struct {
	maxBytes int

	mu      sync.Mutex
	bytes   int
	misses  int // of those that found no room
	entries *simplelru.LRU[issuedText, *parsed]
}

// An issuedText is a compact token up to and including its last ~.
type issuedText struct {
	format Format
	text   string
}

// A parsed is never changed once it is in a cache.
type parsed struct {
	token  *Token
	claims Claims
	bytes  int
}

// NewParseCache returns a cache that takes maxBytes of memory at most. A usual
// credential takes about 8 KiB, and one that needs more than a hundredth of the room is not
// kept. Once the cache is full, one new credential in eight displaces the least recently used.
func NewParseCache(maxBytes int) *ParseCache {
	c := &ParseCache{maxBytes: maxBytes}
	// Only a size below 1 is an error. The bound is on bytes.
	c.entries, _ = simplelru.NewLRU(math.MaxInt, func(_ issuedText, p *parsed) { c.bytes -= p.bytes })
	return c
}

// Parse gives what the package's [Parse] does.
func (c *ParseCache) Parse(token string, format Format) (*Token, error) {
	end := strings.LastIndexByte(token, '~') + 1
	issued, bindingJWT := issuedText{format, token[:end]}, token[end:]
	if c == nil || c.entries == nil || len(token) > MaxTokenSize || end == 0 || bindingJWT != "" && !strings.Contains(bindingJWT, ".") {
		return Parse(token, format)
	}
	c.mu.Lock()
	known, ok := c.entries.Get(issued)
	c.mu.Unlock()
	if ok {
		return known.with(issued.text, bindingJWT)
	}
	t, err := Parse(token, format)
	if err == nil && t.serialization == Compact && t.envelope == nil {
		t.remember = func(claims Claims) { c.add(issued, claims) }
	}
	return t, err
}

// with returns the token that a key binding JWT, or none, completes.
func (p *parsed) with(beforeBinding, bindingJWT string) (*Token, error) {
	from := p.token
	t := &Token{
		rules: from.rules, serialization: Compact, jwt: from.jwt, disclosures: from.disclosures, bindingJWT: bindingJWT,
		issuer: from.issuer, hashName: from.hashName, hasHash: from.hasHash, processed: p.claims,
	}
	if bindingJWT != "" {
		t.beforeBinding = beforeBinding
	}
	t.usedUp.Store(true)
	if err := t.checkParts(); err != nil {
		return nil, err
	}
	return t, nil
}

func (c *ParseCache) add(issued issuedText, claims Claims) {
	// The text is held as it came and decoded. The rest is for the token and its place here.
	const copies, overhead = 2, 1024
	size := overhead + copies*len(issued.text) + jsonvalue.Footprint(claims)
	if size > c.maxBytes/100 || !c.admits(size) {
		return
	}
	// A part of the caller's string would keep all of that alive, so a copy is parsed.
	issued.text = strings.Clone(issued.text)
	t, err := Parse(issued.text, issued.format)
	if err != nil {
		return
	}
	t.jwt.Payload = nil
	if size += jsonvalue.Footprint(t.jwt.Header); size > c.maxBytes/100 {
		return
	}
	entry := &parsed{t, jsonvalue.Clone(claims).(Claims), size}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries.Remove(issued)
	c.entries.Add(issued, entry)
	for c.bytes += size; c.bytes > c.maxBytes; {
		c.entries.RemoveOldest()
	}
}

// admits keeps more callers than fit from displacing each other before any comes again, which
// would cost more than having no cache.
func (c *ParseCache) admits(size int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bytes+size <= c.maxBytes-c.maxBytes/100 { // its header is yet to be counted
		return true
	}
	c.misses++
	return c.misses%8 == 0
}

// signedClaims is [Token.process] for a token whose signature has matched.
func (t *Token) signedClaims(root *trace) (Claims, error) {
	if t.processed != nil && root == nil {
		return jsonvalue.Clone(t.processed).(Claims), nil
	}
	claims, err := t.process(root)
	if err == nil && t.remember != nil {
		t.remember(claims)
	}
	return claims, err
}
